# The weight λ of saturated deconvolution, learned through the moment relaxation.
model:
  class_path: torchsparse.learned.RelaxedInversion
  init_args:
    weight: 0.5
    delta: 0.01
    order: 2
    learning_rate: 0.25
data:
  class_path: torchsparse.learned.DeconvolutionData
  init_args:
    length: 20
    taps: a
    batch_size: 4
    train_size: 80
    val_size: 48
    test_size: 48
trainer:
  default_root_dir: outputs/sdp_weight
  max_epochs: 2
  check_val_every_n_epoch: 2
  gradient_clip_val: 1.0
  log_every_n_steps: 1
