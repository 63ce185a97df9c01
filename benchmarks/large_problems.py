"""Seeded problems whose Jacobians are too large to form: SQG, waves and diffraction patterns."""

import torch
import torch.nn.functional as F
from torch import Tensor

import torchsparse as ts
from torchsparse.datasets import SparseStates
from torchsparse.dynamics import Nested

WAVE_WEIGHT = 0.02


def sqg(side: int, **options) -> SparseStates:
    """The papers' experiment on a finer grid, with a tenth as many atoms as samples."""
    samples = side**2 // 16
    options = {"trials": 1, "k": 4 * samples // 10} | options
    return ts.datasets.sparse_sqg(samples=samples, shape=(side, side), dt=1.6 / side, **options)


def release(sources: Tensor) -> Tensor:
    bump = torch.exp(-(torch.arange(-3, 4, device=sources.device) ** 2) / 2).to(sources)
    pressure = F.conv2d(sources[:, None], (bump[:, None] * bump)[None, None], padding=3)
    return torch.cat([pressure, pressure], 1)


def four_steps(state: Tensor) -> Tensor:
    now, before = state.unbind(1)
    for _ in range(4):
        p = F.pad(now, (1, 1, 1, 1))
        laplacian = p[:, 2:, 1:-1] + p[:, :-2, 1:-1] + p[:, 1:-1, 2:] + p[:, 1:-1, :-2] - 4 * now
        now, before = 2 * now - before + 0.3 * laplacian, now
    return torch.stack([now, before], 1)


def ring(state: Tensor) -> Tensor:
    now = state[:, 0]
    return torch.cat([now[:, 4, ::5], now[:, -5, ::5], now[:, ::5, 4], now[:, ::5, -5]], 1)


def wave_sources(side: int, levels: int, seed: int = 0, device="cpu") -> ts.Problem:
    """Five nonnegative point sources, heard by a ring of sensors after every fourth step."""
    generator = torch.Generator().manual_seed(seed)
    model = Nested([release] + [four_steps] * levels, [None] + [ring] * levels)
    x = torch.zeros(1, side, side)
    rows, columns = torch.randint(side // 4, side - side // 4, (2, 5), generator=generator)
    x[0, rows, columns] = 1 + torch.rand(5, generator=generator)
    y = model(x)
    y = (y + 0.005 * torch.randn(y.shape, generator=generator)).to(device)
    penalty = ts.penalties.L1(WAVE_WEIGHT)
    return ts.Problem(model, y, penalty, shape=(side, side), bounds=(0, None))


def phantom(side: int) -> Tensor:
    """A complex image whose modulus and phase are piecewise constant."""
    u, v = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
    phase = torch.exp(1j * ((u.abs() < 0.3) & (v > -0.2)))
    return ((0.6 + 0.4 * (u**2 + v**2 < 0.4)) * phase)[None]


def _counted(waves, truth: Tensor, weight: float, generator, device) -> ts.Problem:
    def intensities(image: Tensor) -> Tensor:
        return torch.view_as_real(torch.fft.fft2(waves(image), norm="ortho")).square().sum(-1)

    y = torch.poisson(intensities(truth.to(device)).cpu(), generator).to(device)
    penalty = ts.penalties.TV(weight) if weight else None
    return ts.Problem(intensities, y, penalty, loss=ts.losses.Poisson())


def ptychography(
    side: int, weight: float = 0.0, seed: int = 0, device="cpu"
) -> tuple[ts.Problem, Tensor]:
    """A scan of a 16² probe in steps of 4, and a flat start.

    The object is a random phase screen. With a ``weight`` of TV it is the phantom, under a 36th of
    the dose.
    """
    generator, offsets = torch.Generator().manual_seed(seed), torch.arange(16.0) - 7.5
    radius = offsets[:, None] ** 2 + offsets**2
    probe = ((5 if weight else 30) * torch.exp(-radius / 30 + 0.08j * radius)).to(device)
    screen = F.avg_pool2d(2 * torch.randn(1, side + 4, side + 4, generator=generator), 5, 1)
    truth = phantom(side) if weight else torch.exp(1j * screen)

    def waves(image: Tensor) -> Tensor:
        return image.unfold(1, 16, 4).unfold(2, 16, 4) * probe

    return _counted(waves, truth, weight, generator, device), torch.ones_like(truth).to(device)


def coded_diffraction(
    side: int, weight: float, seed: int = 0, device="cpu"
) -> tuple[ts.Problem, Tensor]:
    """The phantom behind six random masks at about a photon a pixel, and a flat start."""
    generator, truth = torch.Generator().manual_seed(seed), phantom(side)
    turns = torch.randint(4, (6, side, side), generator=generator)
    masks = (2**0.5 * 1j**turns).to(device, truth.dtype)
    problem = _counted(lambda image: image[:, None] * masks, truth, weight, generator, device)
    return problem, torch.full_like(truth, 0.7).to(device)
