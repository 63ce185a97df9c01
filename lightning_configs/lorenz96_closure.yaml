# The one-scale Lorenz-96 model learns what the fast variables of the two-scale system do to it.
# Training sees half of the slow variables, with noise, and 4D-Var predicts a fifth of those data.
model:
  class_path: torchsparse.learned.Assimilation
  init_args:
    step:
      class_path: torchsparse.dynamics.Lorenz96
      init_args:
        size: 36
        dt: 0.05
        forcing: 10.0
        closure:
          class_path: torchsparse.dynamics.Pointwise
          init_args:
            width: 8
            scale: 12.0
    noise: 0.5
    model_error: 0.1
    learn_model_error: true
    # The mean and the spread of the observations.
    background: 2.5
    background_error: 3.5
    tol: 0.01
    learning_rate: 0.15
    network_rate: 0.04
data:
  class_path: torchsparse.learned.Lorenz96Data
  init_args:
    times: 16
    observed: 0.5
    noise: 0.5
    batch_size: 4
    train_size: 128
    val_size: 8
    test_size: 64
trainer:
  default_root_dir: outputs/lorenz96_closure
  max_epochs: 3
  gradient_clip_val: 1.0
  log_every_n_steps: 4
