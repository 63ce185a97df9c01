# Four Levenberg-Marquardt layers refine ten spikes from the centres of their cells in a coarse grid.
model:
  class_path: torchsparse.learned.SpikeRefinement
  init_args:
    network:
      class_path: torchsparse.learned.UnrolledRefinement
      init_args:
        depth: 4
        damping: 0.1
        shape: 200
    learning_rate: 0.05
data:
  class_path: torchsparse.learned.SpikeData
  init_args:
    count: 10
    measurements: 200
    separation: 0.05
    snr: 20.0
    cell: 1.0
    batch_size: 32
    train_size: 1600
    val_size: 256
    test_size: 1024
trainer:
  default_root_dir: outputs/spikes_unrolled
  max_epochs: 8
  gradient_clip_val: 1.0
  log_every_n_steps: 10
