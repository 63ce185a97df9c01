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
  class_path: torchsparse.learned.Inversion
  init_args:
    solver:
      class_path: torchsparse.learned.Unrolled
      init_args:
        solver:
          class_path: torchsparse.solvers.ISTA
          init_args:
            step_size: 0.1
            max_iter: 10000
            tol: null
            progress: false
            callback: null
        depth: 2
        learn: null
        tied: false
        shape: null
        matrices: null
        prox:
          class_path: torchsparse.learned.ConvProx
          init_args:
            dimension: 1
            channels: 2
            kernel_size: 3
            layers: 3
            residual: false
            dilations: null
        blend: 0.0
        dictionary: null
        checkpoint: false
        second_order: true
    penalty:
      class_path: torchsparse.penalties.GemanMcClure
      init_args:
        weight: 0.15
        delta: 0.01
    loss: null
    learn_weight: false
    learn_dictionary: false
    learn_matrices: false
    learning_rate: 0.02
    network_rate: 0.005
data:
  class_path: torchsparse.learned.DeconvolutionData
  init_args:
    length: 30
    taps: b
    signed: true
    density: 0.1
    noise: 0.15
    chi: 0.3
    batch_size: 16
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
