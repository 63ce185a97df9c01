# Four ISTA layers, each with a convolutional prox, on the hardest of the standard cases of
# saturated deconvolution: spikes of either sign through the widest filter.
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
        depth: 4
        prox:
          - &network
            class_path: torchsparse.learned.ConvProx
            init_args:
              channels: 24
              kernel_size: 3
              layers: 4
          - *network
          - *network
          - *network
    penalty:
      class_path: torchsparse.penalties.GemanMcClure
      init_args:
        weight: 0.15
        delta: 0.01
    learning_rate: 0.02
    network_rate: 5e-3
data:
  class_path: torchsparse.learned.DeconvolutionData
  init_args:
    length: 200
    taps: b
    signed: true
    batch_size: 16
    train_size: 4000
    val_size: 256
    test_size: 2048
trainer:
  default_root_dir: outputs/deconvolution_unrolled
  max_epochs: 5
  gradient_clip_val: 1.0
  log_every_n_steps: 10
