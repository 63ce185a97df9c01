# Twelve FISTA layers on 128 magnitudes |A x| of 48 sparse unknowns. Zero has no slope, so the data
# module gives each item its spectral start. With ArrayData, name a file of starts as `x0:`.
model:
  class_path: torchsparse.learned.Inversion
  init_args:
    solver:
      class_path: torchsparse.learned.Unrolled
      init_args:
        solver:
          class_path: torchsparse.solvers.FISTA
          init_args:
            step_size: 0.2
        depth: 12
    penalty:
      class_path: torchsparse.penalties.L1
      init_args:
        weight: 0.05
    error: up_to_phase
data:
  class_path: torchsparse.learned.MagnitudeData
  init_args:
    rows: 128
    columns: 48
    density: 0.1
    noise: 0.01
    batch_size: 64
    train_size: 1280
    val_size: 256
    test_size: 2048
trainer:
  default_root_dir: outputs/magnitudes_unrolled
  max_epochs: 6
  gradient_clip_val: 1.0
  log_every_n_steps: 10
