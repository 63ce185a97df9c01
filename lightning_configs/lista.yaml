# Sixteen FISTA layers with LISTA's matrices, on a 250×500 Gaussian matrix without noise.
model:
  class_path: torchsparse.learned.Inversion
  init_args:
    solver:
      class_path: torchsparse.learned.Unrolled
      init_args:
        solver:
          class_path: torchsparse.solvers.FISTA
          init_args:
            step_size: 0.1
        depth: 16
    penalty:
      class_path: torchsparse.penalties.LogSum
      init_args:
        weight: 0.2
        eps: 0.5
    learn_matrices: true
    learning_rate: 0.02
    network_rate: 1e-5
data:
  class_path: torchsparse.learned.LinearData
  init_args:
    rows: 250
    columns: 500
    density: 0.1
    batch_size: 64
    train_size: 3200
    val_size: 1024
    test_size: 10000
trainer:
  default_root_dir: outputs/lista
  max_epochs: 6
  gradient_clip_val: 1.0
  log_every_n_steps: 10
