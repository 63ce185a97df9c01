# The regulariser of learned.pretrained("ridge"), trained through its minimiser to denoise the
# built-in photographs. Short solves serve for a gradient.
model:
  class_path: torchsparse.learned.Inversion
  init_args:
    solver:
      class_path: torchsparse.learned.Implicit
      init_args:
        solver:
          class_path: torchsparse.solvers.LBFGS
          init_args:
            memory: 5
            max_iter: 20
            tol: 0.0
        max_iter: 12
        tol: 0.05
    penalty:
      class_path: torchsparse.learned.Ridge
      init_args:
        filters: 32
        size: 7
    learning_rate: 0.03
    network_rate: 0.012
data:
  class_path: torchsparse.learned.ImageData
  init_args:
    noise: [0.04, 0.14]
    patch: 36
    batch_size: 6
    train_size: 900
    val_size: 48
    test_size: 48
trainer:
  default_root_dir: outputs/ridge
  max_epochs: 8
  gradient_clip_val: 1.0
  log_every_n_steps: 50
