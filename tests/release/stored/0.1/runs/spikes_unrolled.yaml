# pytorch_lightning==2.6.6
seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: 1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 10
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: run
  enable_autolog_hparams: true
  model_registry: null
model:
  class_path: torchsparse.learned.SpikeRefinement
  init_args:
    network:
      class_path: torchsparse.learned.UnrolledRefinement
      init_args:
        depth: 4
        damping: 0.1
        shape: 20
    complex_amplitudes: false
    learning_rate: 0.05
data:
  class_path: torchsparse.learned.SpikeData
  init_args:
    count: 2
    measurements: 20
    separation: 0.05
    snr: 20.0
    cell: 1.0
    batch_size: 32
    train_size: 2
    val_size: 2
    test_size: 2
    holdout: 0.0
    seed: 0
optimizer: null
lr_scheduler: null
ckpt_path: null
