"""Learning a step from observations, in Python and through the command."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.testing import assert_close

from torchsparse import learned
from torchsparse.cli.main import main
from torchsparse.dynamics import Lorenz96, Pointwise, TwoScaleLorenz96

MODULE = '''
import torch
from torch import nn


class Pendulum(nn.Module):
    """Angle and speed, a fifth of a second later."""

    def __init__(self, gravity: float = 2.0):
        super().__init__()
        self.gravity = gravity
        self.factor = nn.Parameter(torch.ones(()))

    def forward(self, x):
        speed = x[:, 1] - 0.2 * self.factor * self.gravity * x[:, 0].sin()
        return torch.stack([x[:, 0] + 0.2 * speed, speed], 1)


class Angle(nn.Module):
    def forward(self, x):
        return x[:, :1]
'''
CONFIG = """
model:
  class_path: Assimilation
  init_args:
    step: {class_path: pendulum.Pendulum, init_args: {gravity: 2.0}}
    observe: pendulum.Angle
    state_shape: [2]
    noise: 0.05
    model_error: 0.02
    tol: 0.01
    network_rate: 0.1
data:
  class_path: TrajectoryData
  init_args: {y: y.npy, window: 10, holdout: 0.3, batch_size: 4}
trainer: {max_epochs: 4, accelerator: cpu, default_root_dir: run, check_val_every_n_epoch: 4}
"""
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@pytest.fixture
def truth(tmp_path, monkeypatch):
    """A user's folder, with the record of a pendulum whose gravity is 3."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning records its seed there
    Path("pendulum.py").write_text(MODULE)
    Path("own.yaml").write_text(CONFIG)
    random, states = np.random.default_rng(0), [(1.5, 0.0)]
    for _ in range(202):
        speed = states[-1][1] - 0.2 * 3.0 * np.sin(states[-1][0])
        states.append((states[-1][0] + 0.2 * speed, speed))
    y = np.array(states)[:, 0] + 0.05 * random.standard_normal(203)
    y[random.random(203) < 0.1] = y[40:60] = np.nan
    np.save("y.npy", y)
    np.save("x.npy", states)
    yield np.array(states)
    sys.modules.pop("pendulum", None)


def test_a_step_of_the_users_own_learns_from_a_record_by_the_command(truth, capsys):
    assert main(["fit", "--config=own.yaml"]) == 0
    scores = dict(line.split(": ") for line in capsys.readouterr().out.splitlines())
    assert float(scores["val_nmse_db"]) < float(scores["val_untrained_nmse_db"]) - 2
    assert scores["val_converged"] == "1"
    own = sys.modules["pendulum"]
    model = learned.load(scores["checkpoint"], classes=[own.Pendulum, own.Angle])
    assert 2 * model.step.factor.item() == pytest.approx(3.0, rel=0.05)

    assert main(["validate", "--config=own.yaml", "--ckpt_path=last"]) == 0
    assert scores["val_untrained_nmse_db"][:4] in capsys.readouterr().out
    assert main(["test", "--config=own.yaml", "--ckpt_path=last", "--data.x=x.npy"]) == 0
    assert main(["predict", "--config=own.yaml", "--ckpt_path=last"]) == 0
    assert capsys.readouterr().err == ""
    states = np.load("run/predictions.npy")
    assert states.shape == (1, *truth.shape)
    assert (states[0] - truth).std() < 0.06  # with the speed, and the gap of twenty times


@pytest.mark.parametrize(
    ("y", "flags", "message"),
    [
        (np.full(50, np.nan), "", "no window of y holds"),
        (np.r_[np.ones(50), np.inf], "", "y.npy"),
        (np.ones((1, 50)), "", "two times or more"),
        (np.ones(50, complex), "", "must be real"),
        (np.ones(0), "", "empty"),
        (np.array(["a", "b"]), "", "y.npy"),
        (np.ones(25), "", "none is left to train on"),
        (np.ones((50, 3)), "", "gives 1 values and y has shape (3,)"),
        (np.ones(50), "--data.x=x.npy", "they must match"),
        (np.ones(50), "--data.holdout=0", "holdout must be"),
        (np.ones(50), "--model.state_shape=[1]", "Pendulum fails on states of shape"),
        (np.ones(50), "--model.state_shape=null", "shape of a state"),
        (np.ones(50), "--model.noise=[1,2,3]", "noise"),
        (np.ones(50), "--model.noise=-1", "positive standard deviations"),
        (np.ones(50), "--model.step=pendulum.Angle", "nothing to train"),
        (np.ones(50), "--model.step=pendulun.Pendulum", "pendulun"),
        (np.ones(50), "--model.model_error=0 --model.learn_model_error=true", "to start from"),
        (np.ones((50, 2)), "--data=ArrayData", "use TrajectoryData"),
    ],
)
def test_bad_input_is_one_line(y, flags, message, truth, capsys):
    np.save("y.npy", y)
    assert main(["fit", "--config=own.yaml", *flags.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_windows_keep_their_times_and_training_gets_no_truth():
    x = torch.arange(2 * 13 * 3.0).view(2, 13, 3)
    y = np.ma.masked_array(x.numpy() + 0.5, (x % 2 == 0).numpy())
    data = learned.TrajectoryData(y, x, window=4, holdout=0.95)
    items = data.items("train")
    assert set(items) == {"y", "held"}
    assert items["y"].isfinite().flatten(1).any(1).all()
    assert not (items["y"].isfinite() & items["held"].isfinite()).any()
    tested = data.items("test")
    assert (tested["x"].diff(dim=1) == 3).all()
    assert_close(
        tested["y"], (tested["x"] + 0.5).where(tested["x"] % 2 == 1, torch.nan), equal_nan=True
    )
    assert data.items("predict")["y"].shape == x.shape


def test_generated_windows_follow_the_system_and_are_observed_as_stated():
    system = TwoScaleLorenz96(8, 4, dt=0.01, steps=5)
    data = learned.Lorenz96Data(system, times=10, observed=0.3, noise=0.2)
    states, items = data.trajectories(40, 0), data.draw(40, 0)
    assert_close(system(states[:, 3]), states[:, 4])
    assert items["x"].equal(states[..., :8])
    errors = (items["y"] - items["x"])[items["y"].isfinite()]
    assert len(errors) / items["y"].numel() == pytest.approx(0.3, abs=0.03)
    assert errors.std() == pytest.approx(0.2, abs=0.02)


@pytest.mark.filterwarnings("ignore:.*LeafSpec")
@pytest.mark.filterwarnings("ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning")
def test_a_short_training_halves_the_forecast_error_with_a_float32_model(monkeypatch):
    monkeypatch.setattr("torchsparse.assimilation.inputs.promoted", lambda *_: None)
    system = TwoScaleLorenz96(8, steps=10)
    data = learned.Lorenz96Data(system, times=10, batch_size=8, train_size=96, val_size=2)
    step = Lorenz96(8, forcing=10.0, closure=Pointwise(4, 12.0))
    model = learned.Assimilation(
        step, noise=0.5, model_error=0.1, background=2.5, background_error=3.5, tol=0.03
    )
    model.network_rate = 0.1
    Trainer(max_epochs=1, accelerator="cpu", enable_model_summary=False, **QUIET).fit(model, data)
    fresh = data.draw(32, 1)["x"]
    plain, closed = (
        (f(f(f(f(fresh[:, 0])))) - fresh[:, 4]).square().mean()
        for f in (Lorenz96(8, forcing=10.0), step)
    )
    assert closed < plain / 2


def test_the_untrained_score_uses_the_initial_observer_and_dropout_is_off():
    observe = nn.Sequential(nn.Linear(2, 2), nn.Dropout(0.5))
    step = nn.Sequential(nn.Sequential(nn.Linear(2, 2)))  # deeper than the observer, and before it
    model = learned.Assimilation(step, observe, noise=[1.0, 2.0], model_error=0.5)
    y, held = torch.randn(2, 3, 6, 2)
    states = model(y)
    error = ((observe[0](states) - held) / torch.tensor([1.0, 2.0])).square().sum((1, 2))
    assert_close(model.squared_error(states, {"held": held}), error)
    error.sum().backward()
    torch.optim.SGD(model.parameters(), lr=0.01).step()
    assert not model(y).allclose(states, atol=1e-3)
    assert_close(model.untrained(y), states)
    assert_close(model.squared_error(states, {"held": held}, trained=False), error)
    assert observe.training
