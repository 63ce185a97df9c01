"""A training step of a neural ODE beside torchode and torchdiffeq, and a checkpointed gradient."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial

import torch
import torchode
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from torchdiffeq import odeint

from benchmarks import harness
from torchsparse.dynamics import Nested, ODEFlow

ITEMS, DURATION = 64, 4.0
#: Every side takes the loosest of these tolerances that gives the gradient this relative error.
TOLERANCES, ACCURACY = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7), 1e-4


def _ours(field: nn.Module, start: Tensor, tolerance: float, **options: bool) -> Tensor:
    return ODEFlow(field, DURATION, rtol=tolerance, atol=tolerance, **options)(start)


def _torchdiffeq(field: nn.Module, start: Tensor, tolerance: float) -> Tensor:
    times = start.new_tensor([0, DURATION])
    return odeint(lambda t, s: field(s), start, times, rtol=tolerance, atol=tolerance)[-1]


def _torchode(field: nn.Module, start: Tensor, tolerance: float) -> Tensor:
    term = torchode.ODETerm(lambda t, s: field(s))
    control = torchode.IntegralController(tolerance, tolerance, term=term)
    solver = torchode.AutoDiffAdjoint(
        torchode.Dopri5(term), control, backprop_through_step_size_control=False
    )
    zero = start.new_zeros(len(start))
    return solver.solve(torchode.InitialValueProblem(start, zero, zero + DURATION)).ys[:, -1]


def _gradient(solve: Callable[..., Tensor], field: nn.Module, start: Tensor, tol: float) -> Tensor:
    loss = (solve(field, start, tol) - start.flip(1)).square().mean()
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss, [*field.parameters()])])


def _training(device: torch.device) -> Iterator[harness.Row]:
    torch.manual_seed(0)
    field = nn.Sequential(nn.Linear(2, 50), nn.Tanh(), nn.Linear(50, 2)).to(device)
    with torch.no_grad():
        field[2].weight *= 4  # so that the paths bend, as they do after training
    start = torch.randn(ITEMS, 2).to(device)
    exact = _gradient(_torchdiffeq, deepcopy(field).cpu().double(), start.cpu().double(), 1e-10)

    def tuned(solve: Callable[..., Tensor]) -> tuple[Callable[[], Tensor], float]:
        for tolerance in TOLERANCES:
            run = partial(_gradient, solve, field, start, tolerance)
            if (error := float((run().cpu() - exact).norm() / exact.norm())) <= ACCURACY:
                break
        return run, error

    for job, ours, peer, theirs, target in (
        ("own steps", _ours, "torchode", _torchode, 1 / 3),
        ("shared steps", partial(_ours, share_steps=True), "torchdiffeq", _torchdiffeq, 1 / 2),
    ):
        (mine, error), (other, their_error) = tuned(ours), tuned(theirs)
        times = harness.interleaved({"ours": mine, "theirs": other}, device, 9)
        note = f"gradient errors {error:.0e} and {their_error:.0e}"
        job = f"neural ODE gradient, {ITEMS} trajectories, {job}"
        yield harness.Row(job, peer, times["ours"], times["theirs"], target, note)


def _leapfrog(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    now, before, speed = state
    around = now.roll(1, 1) + now.roll(-1, 1) + now.roll(1, 2) + now.roll(-1, 2)
    return 2 * now - before + speed * (around - 4 * now), now, speed


def _checkpointed(
    device: torch.device, levels: int = 400, segment: int = 20
) -> Iterator[harness.Row]:
    pulse = torch.zeros(1, 64, 64, device=device)
    pulse[0, 20, 20] = 1
    speed = torch.full_like(pulse, 0.2, requires_grad=True)
    model = Nested([_leapfrog] * levels, [lambda s: s[0][:, 5]] * levels, checkpoint=True)

    def stretch(*state: Tensor) -> tuple[Tensor, ...]:
        seen = []
        for _ in range(segment):
            state = _leapfrog(state)
            seen.append(state[0][:, 5])
        return torch.cat(seen, 1), *state

    def plain(state: tuple[Tensor, ...], reentrant: bool) -> Tensor:
        parts = []
        for _ in range(levels // segment):
            part, *state = checkpoint(stretch, *state, use_reentrant=reentrant)
            parts.append(part)
        return torch.cat(parts, 1)

    def gradient(simulate: Callable[..., Tensor]) -> Tensor:
        speed.grad = None
        simulate((pulse, pulse, speed)).square().sum().backward()
        return speed.grad

    ways = {
        "ours": model,
        "re": partial(plain, reentrant=True),
        "hooks": partial(plain, reentrant=False),
    }
    runs = {name: partial(gradient, simulate) for name, simulate in ways.items()}
    ours, theirs, _ = (run() for run in runs.values())
    times = harness.interleaved(runs, device, 9)
    note = f"gradients differ by {float((ours - theirs).norm() / theirs.norm()):.0e}"
    job = f"checkpointed wave gradient, 64², {levels} steps"
    for name, form in (("hooks", "as torch advises"), ("re", "reentrant")):
        peer = f"torch.utils.checkpoint, {form}"
        yield harness.Row(job, peer, times["ours"], times[name], 1.0, note)


def comparisons(device: torch.device) -> Iterator[harness.Row]:
    """Both sides run without compilation."""
    yield from _training(device)
    yield from _checkpointed(device)
