# Six ISTA layers with a convolutional prox recover spikes from a filtered, saturated signal.
model:
  class_path: torchsparse.learned.Inversion
  init_args:
    solver:
      class_path: torchsparse.learned.Unrolled
      init_args:
        solver:
          class_path: torchsparse.solvers.ISTA
          init_args:
            step_size: 0.1
        depth: 6
        prox:
          class_path: torchsparse.learned.ConvProx
          init_args:
            channels: 16
    penalty:
      class_path: torchsparse.penalties.GemanMcClure
      init_args:
        weight: 0.15
        delta: 0.01
    learning_rate: 0.02
    network_rate: 1e-2
data:
  class_path: torchsparse.learned.DeconvolutionData
  init_args:
    length: 200
    taps: a
    batch_size: 32
    train_size: 3200
    val_size: 512
    test_size: 2048
trainer:
  default_root_dir: outputs/deconvolution_unrolled
  max_epochs: 8
  gradient_clip_val: 1.0
  log_every_n_steps: 10
