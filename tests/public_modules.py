"""Every public module, with the arguments to build it from and a function that uses it.

``use(module)`` must depend on every tensor among the arguments. Numbers, given here or left at
their defaults, are tried as trainable tensors too.
"""

import inspect
from collections.abc import Callable
from importlib import import_module
from pkgutil import iter_modules
from typing import NamedTuple

import sympy
import torch
from scipy.sparse.linalg import aslinearoperator
from torch import nn
from torch.distributions import Normal

import torchsparse as ts
from tests.release.cases import regression, wave
from torchsparse import (
    assimilation,
    certified,
    covariances,
    dynamics,
    learned,
    losses,
    penalties,
    solvers,
    spikes,
)
from torchsparse import operators as ops


class Case(NamedTuple):
    kind: type
    arguments: dict
    use: Callable


def public_classes():
    """The subclasses of ``nn.Module`` that some package exports."""
    names = [f"torchsparse.{found.name}" for found in iter_modules(ts.__path__) if found.ispkg]
    packages = [ts, *map(import_module, names)]
    exported = (getattr(p, name) for p in packages for name in getattr(p, "__all__", ()))
    return {kind for kind in exported if inspect.isclass(kind) and issubclass(kind, nn.Module)}


#: Classes to inherit from, which compute nothing themselves.
BASES = {
    covariances.Covariance,
    losses.Loss,
    ops.LinearOperator,
    penalties.Penalty,
    solvers.LinearSolver,
    solvers.Solver,
    spikes.SpikeOperator,
}


def values(*numbers):
    return torch.tensor(numbers, dtype=torch.float64).squeeze(0)


def on(*inputs):
    return lambda module: module(*inputs)


def solving(penalty):
    return lambda solver: solver(regression(penalty)).x


def saturated(solver):
    model = nn.Sequential(ops.FIR([0.8, 0.2]), ops.Saturation(0.3))
    y = model(values([0.0, 0.8, 0])[None])
    return solver(ts.Problem(model, y, penalties.GemanMcClure(0.05), shape=3, bounds=(0, 1))).x


def cases():
    """Each case by name. The arguments are new at each call."""
    x, image = wave(2, 4).double(), wave(2, 4, 4).double()
    chain = 0.5 ** (torch.arange(4.0)[:, None] - torch.arange(4.0)).abs().double()
    spike, times = (wave(1, 2, 1).abs().double(), x[:1, :2]), torch.arange(6.0).double()
    cloud, record = (wave(1, 2, 2).abs().double(), x[:1, :2]), wave(1, 3, 4).double()
    l1, l2, two = penalties.L1(0.1), penalties.L2(0.1), penalties.Sparsity(2)
    fourier, pulse = spikes.Fourier.regular(3), values([0.3, 0.65, 0.4])[None]
    measured = fourier(values([[0.3]])[None], values([2.0])[None])
    deconvolved = nn.Sequential(ops.FIR([0.8, 0.2]), ops.Saturation(0.3))
    errors = {"noise": values(0.5), "model_error": values(0.3), "background": x[0].clone()}
    errors |= {"step": ops.Matrix(chain / 2), "background_error": values(2.0)}
    wiener = penalties.Denoiser(lambda x, sigma: x / (1 + sigma**2))
    found = {}

    def add(kind, use, label="", **arguments):
        found[kind.__name__ + label] = Case(kind, arguments, use)

    add(ops.AR, on(x), coefficients=values(0.6, -0.3))
    add(ops.AR, on(x), "-scalar", coefficients=values(0.6))
    add(ops.Blur, on(image), kernel=wave(3, 3).double())
    add(ops.Coils, on(image), maps=wave(3, 4, 4).double())
    add(ops.Radon, on(image), size=4, angles=values(0.2, 1.1))
    add(ops.DCT, on(x), shape=4)
    add(ops.Downsample, on(x), factor=2)
    add(ops.ExternalOperator, on(x), operator=aslinearoperator(chain.numpy()))
    add(ops.FFT, on(x))
    add(ops.FIR, on(x), taps=values(1.0, 0.5))
    add(ops.Gradient, on(x))
    add(ops.Mask, on(x), mask=values(1.0, 0, 2, 1))
    add(ops.Matrix, on(x), A=chain.clone())
    add(ops.Saturation, on(x), chi=values(0.3))
    add(ops.SineCosine, on(wave(1, 32)), shape=(4, 4))
    add(ops.SparseMatrix, on(x), A=chain.triu().to_sparse())
    add(ops.Modulus, on(x))
    add(ops.SquaredModulus, on(x))
    add(ops.Subsample, on(x), index=torch.tensor([2, 0]))
    add(ops.Wavelet, on(wave(1, 16)), shape=16, levels=2, moments=2)

    add(covariances.Dense, on(x), matrix=chain.clone())
    add(covariances.Diagonal, on(x), variance=1 + x[0].abs())
    add(covariances.Matern, on(image), shape=(4, 4), length=values(2.0), std=values(1.5))
    add(covariances.Spectral, on(x), power=values(4.0, 2, 1, 2))
    grid = {"shape": (4, 4), "times": times[:2].clone(), "power": 1 + wave(4, 3).abs().double()}
    spectra = {"rate": values(0.5), "steady": values(0.2), "transient": values(0.1)}
    add(covariances.SpaceTime, on(image[None]), **grid, **spectra)

    add(dynamics.Lorenz96, on(x), size=4, forcing=values(7.0))
    add(dynamics.Nested, on(x), steps=[ops.Matrix(chain)] * 2, observe=[None, nn.Identity()])
    clock = {"duration": values(0.5, 0.3), "start": values(0.1, 0.2), "rtol": 1e-4}
    add(dynamics.ODEFlow, on(x), rhs=lambda t, s: t.cos() * s, **clock)
    add(dynamics.Pointwise, on(x), width=2)
    add(dynamics.SQG, on(image), shape=(4, 4), dt=0.1)
    add(dynamics.TwoScaleLorenz96, on(wave(2, 12)), size=4, fast=2)

    for kind in (penalties.L0, penalties.L1, penalties.L2, penalties.TV):
        add(kind, on(x), weight=values(0.2))
    add(penalties.GemanMcClure, on(x), weight=values(0.1), delta=values(0.2))
    add(penalties.GroupL1, on(x), weight=values(0.1), groups=torch.tensor([0, 0, 0, 1]))
    add(penalties.LogSum, on(x), weight=values(0.1), eps=values(0.2))
    add(penalties.Simplex, lambda penalty: penalty.prox(x, 1.0), total=values(2.0))
    add(penalties.Denoiser, lambda p: p.prox(x, 1.0), network=wiener.network)
    add(penalties.Sparsity, lambda penalty: penalty.prox(x, 1.0), k=2)
    add(losses.Huber, on(x, x.flip(0)), delta=values(0.3))
    add(losses.Likelihood, on(x, x.flip(0)), distribution=lambda mean: Normal(mean, 2.0))
    add(losses.Poisson, on(x.abs(), x.square()))

    add(spikes.Fourier, on(*cloud), frequencies=3 * wave(5, 2).double(), weights=1 + times[:5])
    add(spikes.GaussianPSF, on(*cloud), shape=(4, 4), sigma=values(1.1))
    add(spikes.Kernel, on(*spike), function=torch.cos, domain=[(0, 1)])
    add(spikes.Lines, on(*cloud), samples=times / 5)
    add(spikes.Sinusoids, on(*spike), times=times.clone())
    add(
        spikes.ProjectedDescent,
        lambda m: m(fourier, measured)[0].positions,
        separation=0.1,
        count=1,
    )

    for kind in (solvers.ISTA, solvers.FISTA, solvers.ActiveSet, solvers.CoordinateDescent):
        add(kind, solving(l1))
    for kind in (solvers.IHT, solvers.OMP, solvers.CoSaMP, solvers.MatchingPursuit):
        add(kind, solving(two))
    for kind in (solvers.Direct, solvers.ConjugateGradient, solvers.BlockTridiagonal):
        size = {"block": 5} if kind is solvers.BlockTridiagonal else {}
        add(kind, lambda inner: solving(l2)(solvers.GaussNewton(linear_solver=inner)), **size)
    add(solvers.GaussNewton, solving(l2))
    add(solvers.LBFGS, solving(l2))
    add(solvers.PlugAndPlay, lambda m: m(ts.Problem(nn.Identity(), x, wiener, noise=1.0)).x)
    add(solvers.PrimalDual, solving(l1))
    add(solvers.ReweightedL1, solving(penalties.LogSum(0.01)))

    add(certified.Chain, saturated)
    add(certified.MomentRelaxation, saturated, order=2)
    add(certified.MomentLayer, lambda m: m(pulse, values(0.15))[0], taps=values(0.8, 0.2), length=3)
    s, c = sympy.symbols("s c")
    well = {"f": s**4 + c * s, "variables": [s], "parameters": [c]}
    add(certified.PolynomialLayer, lambda m: m(x[:1, :1])[0], **well)
    add(assimilation.FourDVar, lambda method: method(record).states, **errors)

    network = learned.Unrolled(solvers.ISTA(step_size=0.05), 2, shape=4)
    refinement, rough = learned.UnrolledRefinement(1), values([[0.28]])[None]
    add(learned.Assimilation, on(record), **errors | {"model_error": 0.3})
    add(learned.ConvProx, on(x), channels=2)
    add(learned.Denoising, on(image.float(), 0.1), network=learned.UNet(2, 2))
    add(learned.Ridge, on(wave(1, 6, 6).double()), filters=2, size=3, level=0.5)
    add(learned.UNet, on(image.float(), 0.1), channels=2, coarse=2)
    add(learned.Dictionary, on(x), atoms=wave(4, 3).double())
    add(learned.Implicit, solving(l1), solver=solvers.FISTA())
    add(learned.Inversion, on(x), solver=network, operator=ops.Matrix(chain), penalty=l1)
    add(learned.LISTA, on(x, x.flip(0)), size=4)
    add(learned.RelaxedInversion, on(pulse), operator=deconvolved, shape=(3,), bounds=(0, 1))
    add(learned.SpikeRefinement, on(measured, rough), network=refinement, operator=fourier)
    add(learned.Unrolled, solving(l1), solver=solvers.ISTA(step_size=0.1), depth=2)
    add(learned.UnrolledRefinement, lambda m: m(fourier, measured, rough, x[:1, :1])[0], depth=1)
    return found
