site_name: torchsparse
site_description: Sparse unknowns from nonlinear measurements, in PyTorch
use_directory_urls: false
strict: true
exclude_docs: tools/
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.tabs, navigation.footer, content.code.copy]
  palette:
    primary: blue grey

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warnings: false }
            extensions: [docs/tools/doctests.py]
            filters: ["!^_", "!^extra_repr$"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list

# The home page, the gallery, the reference pages and the formulas.
hooks:
  - docs/tools/hooks.py

markdown_extensions:
  - admonition
  - tables
  - toc: { permalink: true, toc_depth: 2 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

extra_css: [style.css]

# The hook fills Methods, Benchmarks, Gallery and Reference from their folders.
nav:
  - Start:
      - index.md
      - tutorial.md
      - alternatives.md
      - changelog.md
  - Core:
      - Stating and solving:
          - solvers.md
          - which-solver.md
          - nonconvex.md
          - uncertainty.md
          - linear.md
          - large-problems.md
      - Models:
          - own-model.md
          - dynamics.md
      - Training:
          - priors.md
          - layers.md
          - lightning.md
      - Running and extending:
          - devices.md
          - files.md
          - writing-a-solver.md
  - Applications:
      - Records:
          - assimilation.md
          - equations.md
          - learning-dynamics.md
      - Images:
          - ocean.md
          - ocean-files.md
          - microscopy.md
      - Signals:
          - deconvolution.md
          - spikes.md
          - spectra.md
      - Exact answers:
          - paths.md
          - certified.md
  - Methods: [papers.md]
  - Benchmarks: [performance.md]
  - Gallery: [gallery/index.md]
  - Reference: [reference.md]
  - Development:
      - architecture.md
      - contributing.md
