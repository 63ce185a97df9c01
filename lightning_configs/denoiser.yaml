# The network of learned.pretrained("denoiser"), from the built-in photographs.
model:
  class_path: torchsparse.learned.Denoising
  init_args:
    network:
      class_path: torchsparse.learned.UNet
      init_args:
        channels: 56
        coarse: 80
    network_rate: 0.02
data:
  class_path: torchsparse.learned.ImageData
  init_args:
    noise: [0.012, 0.25]
    patch: 56
    batch_size: 6
    train_size: 3000
    val_size: 96
    test_size: 96
trainer:
  default_root_dir: outputs/denoiser
  max_epochs: 56
  log_every_n_steps: 100
