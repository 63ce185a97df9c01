"""Other ways to integrate SQG on the 2π square with N = 1, for the benchmarks to run beside."""

import math
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fft, nn


def smooth_field(side: int, dtype: torch.dtype, device: torch.device, batch: int = 1) -> Tensor:
    """Seeded buoyancy of unit variance, so smooth that dealiasing hardly alters its flow."""
    noise = torch.randn(batch, side, side, generator=torch.Generator().manual_seed(0)).double()
    k = fft.fftfreq(side, 1 / side, dtype=torch.float64)
    modulus = torch.hypot(k[:, None], k[: side // 2 + 1])
    b = fft.irfft2(fft.rfft2(noise) * torch.exp(-((modulus / (side / 24 + 0.5)) ** 2)))
    return (b / b.std()).to(device, dtype)


def time_step(side: int) -> float:
    """A stable step for ``smooth_field``."""
    return 0.5 / side


def gradient(model: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of ``Σ model(x)³``; the sum of squares would be an invariant."""
    x = x.detach().requires_grad_()
    return torch.autograd.grad(model(x).pow(3).sum(), x)[0]


def plain_rk4(rate: Callable[[Any], Any], s: Any, dt: float) -> Any:
    """One Runge-Kutta step as a textbook writes it, for tensors or JAX arrays."""
    k1 = rate(s)
    k2 = rate(s + dt / 2 * k1)
    k3 = rate(s + dt / 2 * k2)
    k4 = rate(s + dt * k3)
    return s + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


class PlainSQG(nn.Module):
    """Plain torch: RK4 on the spectrum, four inverse FFTs and one forward per tendency."""

    def __init__(self, like: Tensor, dt: float, steps: int) -> None:
        super().__init__()
        self.side, self.dt, self.steps = like.shape[-1], dt, steps
        k = fft.fftfreq(self.side, 1 / self.side, dtype=like.dtype, device=like.device)
        ky, kx = k[:, None], k[: self.side // 2 + 1].abs()
        kept = (3 * ky.abs() < self.side) & (3 * kx < self.side)
        inversion = torch.hypot(ky, kx).reciprocal().nan_to_num(posinf=0)
        self.factors = [1j * f * kept for f in (-ky * inversion, kx * inversion, kx, ky)]
        self.minus_kept = -kept.to(self.factors[0].dtype)

    def rate(self, spectrum: Tensor) -> Tensor:
        u, v, b_x, b_y = (fft.irfft2(spectrum * factor) for factor in self.factors)
        return fft.rfft2(u * b_x + v * b_y) * self.minus_kept

    def forward(self, b: Tensor) -> Tensor:
        spectrum = fft.rfft2(b)
        for _ in range(self.steps):
            spectrum = plain_rk4(self.rate, spectrum, self.dt)
        return fft.irfft2(spectrum)


def bare_ffts(b: Tensor, tendencies: int) -> Callable[[], None]:
    """A run of only the transforms that ``PlainSQG`` needs for so many tendencies."""
    spectrum = fft.rfft2(b)

    def run() -> None:
        for _ in range(tendencies):
            for _ in range(4):
                fft.irfft2(spectrum)
            fft.rfft2(b)

    return run


def pyqg_runs(b: Tensor, dt: float, steps: int) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """Jitted forward and gradient runs of pyqg-jax's tendency under RK4, on torch's threads."""
    os.environ.setdefault("PJRT_NPROC", str(torch.get_num_threads()))
    import jax
    import pyqg_jax

    double = b.dtype == torch.float64
    precision = pyqg_jax.state.Precision["DOUBLE" if double else "SINGLE"]
    with jax.enable_x64(double):
        model = pyqg_jax.sqg_model.SQGModel(
            nx=b.shape[-1], L=2 * math.pi, rek=0, precision=precision
        )
        blank = model.create_initial_state(jax.random.key(0))
        start = jax.device_put(b.cpu().numpy(), jax.devices(b.device.type)[0])

    def rate(spectrum: Any) -> Any:
        return model.get_updates(blank.update(qh=spectrum)).qh

    def advance(q: Any) -> Any:
        spectrum, _ = jax.lax.scan(
            lambda s, _: (plain_rk4(rate, s, dt), None), blank.update(q=q).qh, length=steps
        )
        return blank.update(qh=spectrum).q

    def compiled(function: Callable[[Any], Any]) -> Callable[[], Any]:
        jitted = jax.jit(function)

        def run() -> Any:
            with jax.enable_x64(double):
                return jitted(start).block_until_ready()

        return run

    return compiled(advance), compiled(jax.grad(lambda q: (advance(q) ** 3).sum()))
