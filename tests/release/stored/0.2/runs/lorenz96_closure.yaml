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
  log_every_n_steps: 4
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
  class_path: torchsparse.learned.Assimilation
  init_args:
    step:
      class_path: torchsparse.dynamics.Lorenz96
      init_args:
        size: 36
        dt: 0.05
        steps: 1
        forcing: 10.0
        closure:
          class_path: torchsparse.dynamics.Pointwise
          init_args:
            width: 2
            scale: 12.0
    observe: null
    noise: 0.5
    model_error: 0.1
    background: 2.5
    background_error: 3.5
    state_shape: null
    learn_model_error: true
    max_iter: 100
    tol: 0.01
    learning_rate: 0.15
    network_rate: 0.04
data:
  class_path: torchsparse.learned.Lorenz96Data
  init_args:
    system: null
    times: 4
    observed: 0.5
    noise: 0.5
    holdout: 0.2
    batch_size: 4
    train_size: 2
    val_size: 2
    test_size: 2
    seed: 0
    num_workers: 0
threads: null
optimizer: null
lr_scheduler: null
ckpt_path: null
