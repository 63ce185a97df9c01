# Twelve ISTA layers recover ten of 512 atoms from 32 points at each of four times under SQG.
model:
  class_path: torchsparse.learned.Inversion
  init_args:
    solver:
      class_path: torchsparse.learned.Unrolled
      init_args:
        # Stronger flows need shorter steps, so each item keeps adapting its own.
        solver: torchsparse.solvers.ISTA
        depth: 12
        second_order: false
    penalty:
      class_path: torchsparse.penalties.LogSum
      init_args:
        weight: 1.0
        eps: 1.0
    learning_rate: 0.03
data:
  class_path: torchsparse.learned.SQGData
  init_args:
    k: 10
    samples: 32
    batch_size: 32
    train_size: 800
    val_size: 128
    test_size: 512
trainer:
  default_root_dir: outputs/sqg_unrolled
  max_epochs: 4
  gradient_clip_val: 1.0
  log_every_n_steps: 5
