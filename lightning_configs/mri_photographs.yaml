# Ten layers of plug-and-play ADMM, for 64×64 images from a quarter of their spectra. They start from
# the shipped denoiser, and are fine-tuned on phantoms and on the built-in photographs.
model:
  class_path: torchsparse.learned.Inversion
  init_args:
    solver:
      class_path: torchsparse.learned.Unrolled
      init_args:
        solver:
          class_path: torchsparse.solvers.PlugAndPlay
          init_args:
            steps: 6
            cg_iter: 3
        depth: 10
        learn: [step, threshold]
    penalty:
      class_path: torchsparse.learned.pretrained
      init_args:
        name: denoiser
        trainable: true
    noise: 0.01414  # of a complex value, with 0.01 in each part
    learning_rate: 0.03
    network_rate: 1e-4
data:
  class_path: torchsparse.learned.MRIData
  init_args:
    size: 64
    acceleration: 4.0
    noise: 0.01
    photographs: 0.6
    batch_size: 2
    train_size: 120
    val_size: 8
    test_size: 32
trainer:
  default_root_dir: outputs/mri_photographs
  max_epochs: 2
  gradient_clip_val: 1.0
  log_every_n_steps: 20
