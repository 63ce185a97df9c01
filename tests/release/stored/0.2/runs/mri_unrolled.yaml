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
  log_every_n_steps: 20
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
  class_path: torchsparse.learned.Inversion
  init_args:
    solver:
      class_path: torchsparse.learned.Unrolled
      init_args:
        solver:
          class_path: torchsparse.solvers.FISTA
          init_args:
            step_size: 0.5
            max_iter: 10000
            tol: null
            progress: false
            callback: null
        depth: 2
        learn:
        - step
        - momentum
        tied: false
        shape: null
        matrices: null
        prox:
          class_path: torchsparse.learned.ConvProx
          init_args:
            dimension: 2
            channels: 2
            kernel_size: 3
            layers: 5
            residual: true
            dilations:
            - 1
            - 2
            - 3
            - 2
            - 1
        blend: 1.0
        dictionary: null
        checkpoint: false
        second_order: true
    penalty: null
    loss: null
    learn_weight: false
    learn_dictionary: false
    learn_matrices: false
    learning_rate: 0.02
    network_rate: 0.004
data:
  class_path: torchsparse.learned.MRIData
  init_args:
    size: 16
    acceleration: 4.0
    noise: 0.01
    batch_size: 2
    train_size: 2
    val_size: 2
    test_size: 2
    holdout: 0.0
    seed: 0
    num_workers: 0
threads: null
optimizer: null
lr_scheduler: null
ckpt_path: null
