"""Runs a method on the standard SQG experiment and scores it, with a cache between runs."""

import argparse
import json
import warnings
from collections.abc import Callable
from pathlib import Path

import torch

import torchsparse as ts
from benchmarks import harness
from torchsparse.datasets.sqg import SparseStates, sparse_sqg

Method = Callable[[SparseStates, int], ts.Result]

# A coefficient counts as found above this size; the true ones have a standard deviation of 3.2.
_PRESENT = 1e-2


def default(data: SparseStates, k: int) -> ts.Result:
    return ts.solve(data.problem())


def paper(data: SparseStates, k: int) -> ts.Result:
    """Majorise-minimise with gradient descent, for 1,500 steps in all."""
    return ts.solvers.ReweightedL1(max_iter=6, inner_iter=250)(data.problem())


def parser(description: str | None, trials: int) -> argparse.ArgumentParser:
    result = harness.parser(description)
    result.add_argument("--trials", type=int, default=trials)
    result.add_argument("--cache", type=Path, help="a folder that keeps finished points")
    return result


def score(
    name: str, method: Method, k: int, samples: int, args: argparse.Namespace, linear: bool = False
) -> dict[str, float]:
    """Mean relative MSE, the share with a wrong support, and the share recovered."""
    key = f"{name}-{k}-{samples}-{args.trials}{'-linear' * linear}.json"
    if args.cache and (args.cache / key).exists():
        return json.loads((args.cache / key).read_text())
    data = sparse_sqg(
        args.trials, k, samples=samples, linear=linear, dtype=torch.float32, device=args.device
    )
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        x = method(data, k).x
    mse = (x - data.x).square().sum(1) / data.x.square().sum(1)
    wrong = ((x.abs() > _PRESENT) != (data.x.abs() > _PRESENT)).any(1)
    values = {"mse": mse, "support": wrong, "recovered": mse < 1e-4}
    scores = {label: float(value.double().mean()) for label, value in values.items()}
    if args.cache:
        args.cache.mkdir(parents=True, exist_ok=True)
        (args.cache / key).write_text(json.dumps(scores))
    return scores
