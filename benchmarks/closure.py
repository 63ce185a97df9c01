"""Trains lorenz96_closure.yaml, and scores its closure on fresh two-scale trajectories."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import torch

from torchsparse import ConvergenceWarning, learned
from torchsparse.assimilation import FourDVar
from torchsparse.cli.main import main as command
from torchsparse.dynamics import Lorenz96, Pointwise

LEAD = 4  # intervals of 0.05
FORECASTS, WINDOWS, TUNING_WINDOWS = 256, 32, 8
MODEL_ERRORS = (0.0125, 0.025, 0.05, 0.1, 0.2, 0.4)


def train(seed: int, folder: Path):
    """The trained module, and the CPU seconds that it took."""
    start = time.process_time()
    flags = f"fit --config lorenz96_closure.yaml --seed_everything {seed} --data.seed {seed}"
    place = ["--trainer.accelerator=cpu", f"--trainer.default_root_dir={folder}"]
    if command([*flags.split(), *place]):
        raise SystemExit("training failed")
    return learned.load(next(folder.glob("**/last.ckpt"))), time.process_time() - start


def fitted_to_tendencies(like: Pointwise, slow, subgrid) -> Pointwise:
    """The same network, by least squares on the true subgrid tendencies."""
    closure = Pointwise(like.width, like.scale)
    optimizer = torch.optim.LBFGS(closure.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = (closure(slow) - subgrid).square().mean()
        value.backward()
        return value

    optimizer.step(loss)
    return closure


def forecast_error(step, slow) -> float:
    """The mean squared error at the lead, from the true slow variables."""
    state = slow[:, 0]
    for _ in range(LEAD):
        state = step(state)
    return (state - slow[:, LEAD]).square().mean().item()


def analysis_error(model, step, model_error, items) -> float:
    """The root mean square error of 4D-Var with the config's settings and this step."""
    names = ("noise", "background", "background_error", "tol")
    method = FourDVar(step, model_error=model_error, **{k: getattr(model, k) for k in names})
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", ConvergenceWarning
        )  # of the model errors that are too small
        states = torch.cat([method(y).states for y in items["y"].split(TUNING_WINDOWS)])
    return (states - items["x"]).square().mean().sqrt().item()


def score(model, seed: int) -> None:
    # Training draws its seeds from all 63-bit numbers, so these runs are fresh.
    data, size = learned.Lorenz96Data(), model.step.input_shape[0]
    known, fresh = (data.trajectories(FORECASTS, 4 * seed + k) for k in (0, 1))
    tuning, items = data.draw(TUNING_WINDOWS, 4 * seed + 2), data.draw(WINDOWS, 4 * seed + 3)
    slow, subgrid = known[:, ::LEAD, :size], data.system.subgrid(known[:, ::LEAD])
    settings = {"dt": model.step.dt, "forcing": model.step.forcing}
    limit = fitted_to_tendencies(model.step.closure, slow, subgrid)
    steps = {
        "one-scale": Lorenz96(size, **settings),
        "best constant": Lorenz96(
            size, dt=model.step.dt, forcing=model.step.forcing + subgrid.mean()
        ),
        "learned": model.step,
        "true tendencies": Lorenz96(size, closure=limit, **settings),
    }
    with torch.no_grad():
        errors = {name: forecast_error(step, fresh[..., :size]) for name, step in steps.items()}
        for name, step in steps.items():
            # The rivals get the model error that the truth favours; the learned one keeps its own.
            if name == "learned":
                q = model.method().model_error.item()
            else:
                q = min(MODEL_ERRORS, key=lambda q: analysis_error(model, step, q, tuning))
            print(
                f"seed {seed} {name:16} forecast MSE {errors[name]:.4f}, "
                f"{1 - errors[name] / errors['one-scale']:6.1%} removed; analysis RMS "
                f"{analysis_error(model, step, q, items):.4f} with model error {q:.3f}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    for seed in parser.parse_args().seeds:
        with tempfile.TemporaryDirectory() as folder:
            model, seconds = train(seed, Path(folder))
        print(f"seed {seed} trained in {seconds:.0f} CPU seconds")
        score(model, seed)


if __name__ == "__main__":
    main()
