"""Calcium traces, and the experiment of Castella, Pesquet and Marmin (2019), section V-A."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchsparse.core.checks import as_constant, check_count, check_number
from torchsparse.core.problem import Problem
from torchsparse.operators import AR, FIR, Saturation
from torchsparse.penalties import GemanMcClure

__all__ = ["CalciumTraces", "SaturatedSpikes", "calcium_traces", "saturated_spikes"]

_FILTERS = {
    "a": (0.1, 0.8, 0.1),
    "b": (0.2254, 0.3361, 0.4385),
    "c": (-0.1127, -0.0683, 0.8191),
}


@dataclass(frozen=True, eq=False)
class SaturatedSpikes:
    """Spike trains and their filtered, saturated, noisy observations.

    Attributes:
        x: The true signals, ``(draws, length)``.
        y: The observations ``d``, ``(draws, length)``.
        taps: The filter ``h``, which all draws share.
        chi: The knee ``χ`` of the saturation.
        bounds: The box that holds the signals.
    """

    x: Tensor
    y: Tensor
    taps: Tensor
    chi: float
    bounds: tuple[float, float]

    def problem(self, weight: float | Tensor = 0.15, delta: float = 0.01) -> Problem:
        """The criterion ``||d - φ(h * x)||² + λ Σ |x| / (δ + |x|)``, by default the paper's."""
        model = nn.Sequential(FIR(self.taps), Saturation(self.chi))
        penalty = GemanMcClure(weight, delta)
        return Problem(model, self.y, penalty, shape=self.x.shape[1:], bounds=self.bounds)


def saturated_spikes(
    draws: int = 100,
    length: int = 200,
    *,
    taps: str | Sequence[float] | Tensor = "a",
    signed: bool = False,
    density: float = 0.1,
    noise: float = 0.15,
    chi: float = 0.3,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> SaturatedSpikes:
    """Draw ``d = φ(h * x) + n`` with ``φ(u) = u / (χ + |u|)``; the defaults are the paper's.

    A seed gives the same numbers on every device, and more draws extend fewer.

    Args:
        draws: The number of signals.
        length: The samples ``T`` in each.
        taps: The filter, or the paper's ``"a"``, ``"b"`` or ``"c"``, or ``"random"`` for three
            uniform taps (signed with the signal) whose moduli sum to one, as the paper's do.
        signed: Whether spikes take either sign. Their modulus is uniform in ``[2/3, 1]``.
        density: The share of samples that are spikes.
        noise: The standard deviation of the Gaussian noise.
        chi: The knee of the saturation.
        seed: Fixes the signals, the noise and a random filter.
        dtype: The precision of the tensors.
        device: Where they live.

    Example:
        >>> data = saturated_spikes(4, 50, taps="b")
        >>> data.y.shape, data.x.count_nonzero(1).tolist()
        (torch.Size([4, 50]), [5, 5, 5, 5])
    """
    draws, length = check_count("draws", draws), check_count("length", length)
    noise, chi = check_number("noise", noise, allow_zero=True), check_number("chi", chi)
    if check_number("density", density, allow_zero=True) > 1:
        raise ValueError(f"density must be at most 1, found {density}")
    random = np.random.default_rng(check_count("seed", seed, minimum=0))
    signs = (-1.0, 1.0) if signed else (1.0,)
    drawn = random.uniform(size=3) * random.choice(signs, 3)
    if isinstance(taps, str):
        named = _FILTERS | {"random": tuple(drawn / np.abs(drawn).sum())}
        if taps not in named:
            raise ValueError(f"taps must be numbers or one of {', '.join(named)}, found {taps!r}")
        taps = named[taps]
    response = as_constant("taps", taps).cpu().double()

    count = round(density * length)
    signals, errors = np.zeros((2, draws, length))
    for signal, error in zip(signals, errors, strict=True):
        support = random.choice(length, count, replace=False)
        signal[support] = random.uniform(2 / 3, 1, count) * random.choice(signs, count)
        error[:] = random.normal(0, noise, length)
    x = torch.from_numpy(signals)
    y = Saturation(chi)(FIR(response)(x)) + torch.from_numpy(errors)
    x, y, response = (part.to(device, dtype) for part in (x, y, response))
    return SaturatedSpikes(x, y, response, chi, (-1.0 if signed else 0.0, 1.0))


@dataclass(frozen=True, eq=False)
class CalciumTraces:
    """Simulated fluorescence. Each attribute is ``(draws, length)``.

    Attributes:
        x: The number of spikes in each sample.
        y: The traces.
        baseline: The slow drift beneath them.
    """

    x: Tensor
    y: Tensor
    baseline: Tensor


def calcium_traces(
    draws: int = 10,
    length: int = 6000,
    *,
    rate: float = 0.01,
    decay: float = 20.0,
    rise: float = 3.0,
    noise: float = 0.15,
    drift: float = 1.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> CalciumTraces:
    """Draw Poisson spikes that each rise to one and decay, on a bleaching, wandering baseline.

    Args:
        draws: The number of traces.
        length: The samples in each.
        rate: The mean number of spikes in a sample.
        decay: The decay's time constant, in samples.
        rise: The rise's, or zero for a jump.
        noise: The standard deviation of the Gaussian noise.
        drift: The size of the baseline.
        seed: Fixes the draws; more draws extend fewer.
        dtype: The precision of the tensors.
        device: Where they live.

    Example:
        >>> calcium_traces(2, 500).y.shape
        torch.Size([2, 500])
    """
    draws, length = check_count("draws", draws), check_count("length", length)
    for name, value in {"rate": rate, "rise": rise, "noise": noise, "drift": drift}.items():
        check_number(name, value, allow_zero=True)
    slow, fast = np.exp(-1 / check_number("decay", decay)), np.exp(-1 / rise) if rise else 0.0
    response = AR([slow + fast, -slow * fast])
    random = np.random.default_rng(check_count("seed", seed, minimum=0))
    time, parts = np.linspace(0, 1, length), np.zeros((3, draws, length))
    for spikes, errors, level in parts.transpose(1, 0, 2):
        spikes[:], errors[:] = random.poisson(rate, length), random.normal(0, noise, length)
        level[:] = drift * (
            2 * np.exp(-2 * time) + np.sin(2 * np.pi * (time + random.random())) / 2
        )
    x, error, baseline = torch.from_numpy(parts)
    y = response(x) / response.impulse_response(length).max() + baseline + error
    return CalciumTraces(*(part.to(device, dtype) for part in (x, y, baseline)))
