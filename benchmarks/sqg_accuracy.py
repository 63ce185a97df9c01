"""How closely SQG follows an outside reference run, torchdiffeq, and its own invariants."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks import harness
from benchmarks.sqg_peers import gradient, smooth_field
from torchsparse.dynamics import SQG, ODEFlow


def _error(value: Tensor, truth: Tensor) -> str:
    return f"{(value - truth).norm() / truth.norm():.1e}"


def against_reference(folder: Path, device: torch.device) -> Iterator[list[str]]:
    """Errors against a run of pyqg-jax on a rectangle with N ≠ 1, and drift of the invariants."""
    run = np.load(folder / "sqg_pyqg_jax.npz")
    start, truth = (torch.from_numpy(run[name])[None].to(device) for name in ("initial", "final"))
    flow = SQG(
        start.shape[1:],
        dt=float(run["duration"]) / 100,
        steps=100,
        size=(float(run["length_y"]), float(run["length_x"])),
        stratification=float(run["stratification"]),
    )
    end = flow(start)
    yield ["pyqg-jax reference, float64", _error(end, truth)]
    yield ["pyqg-jax reference, float32", _error(flow(start.float()), truth)]
    yield ["drift of ∫b² in that run", _error(end.square().sum(), start.square().sum())]
    energies = [(flow.streamfunction(b) * b).sum() for b in (end, start)]
    yield ["drift of ∫ψb in that run", _error(*energies)]


def against_torchdiffeq(device: torch.device) -> Iterator[list[str]]:
    """Differences from the same tendency under torchdiffeq, over one time unit at 32²."""
    b = smooth_field(32, torch.float64, device)
    native = SQG((32, 32), dt=0.01, steps=100)
    value, slope = native(b), gradient(native, b)
    for name, settings in {
        "`rk4`": {"method": "rk4", "steps": 100},
        "`dopri5`": {},
        "`dopri5` with the continuous adjoint": {"adjoint": True},
    }.items():
        flow = ODEFlow(native, 1.0, **settings)
        errors = _error(flow(b), value), _error(gradient(flow, b), slope)
        yield [f"torchdiffeq {name}: state, gradient", ", ".join(errors)]


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="the folder of sqg_pyqg_jax.npz")
    args = parser.parse_args()
    rows = list(against_reference(args.folder, args.device)) if args.folder else []
    rows += against_torchdiffeq(args.device)
    print(harness.table(["check", "relative difference"], rows))
