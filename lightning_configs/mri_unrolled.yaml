# Eight FISTA layers share one convolutional prox, for 64×64 images from a quarter of their spectra.
model:
  class_path: torchsparse.learned.Inversion
  init_args:
    solver:
      class_path: torchsparse.learned.Unrolled
      init_args:
        solver:
          class_path: torchsparse.solvers.FISTA
          init_args:
            step_size: 0.5
        depth: 8
        # The network is the whole prior, so there is no penalty and no threshold.
        learn: [step, momentum]
        prox:
          class_path: torchsparse.learned.ConvProx
          init_args:
            dimension: 2
            channels: 16
            layers: 5
            dilations: [1, 2, 3, 2, 1]
            residual: true
        blend: 1.0
    learning_rate: 0.02
    network_rate: 4e-3
data:
  class_path: torchsparse.learned.MRIData
  init_args:
    size: 64
    acceleration: 4.0
    noise: 0.01
    batch_size: 2
    train_size: 800
    val_size: 16
    test_size: 32
trainer:
  default_root_dir: outputs/mri_unrolled
  max_epochs: 5
  gradient_clip_val: 1.0
  log_every_n_steps: 20
