"""What is stored by a release and opened by the tests. It runs on release 0.2 and later."""

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import nn

import torchsparse as ts
from torchsparse import (
    assimilation,
    certified,
    covariances,
    dynamics,
    learned,
    losses,
    optim,
    penalties,
    solvers,
    spikes,
)
from torchsparse import operators as ops

#: Each release with its commit.
RELEASES = {"0.1": "697504d", "0.2": "75696c8"}

#: Flags that make each shipped training config small.
TRAINING = {
    "lista": "--data.rows=6 --data.columns=10 --data.density=0.3 --model.solver.depth=3",
    "sqg_unrolled": "--data.steps=1 --data.grid=[4,4] --data.k=2 --data.samples=6 "
    "--data.levels=2 --model.solver.depth=2",
    "deconvolution_unrolled": "--data.length=30 --model.solver.depth=2 "
    "--model.solver.prox=ConvProx --model.solver.prox.channels=2",
    "sdp_weight": "--data.length=6 --model.weight=0.1",
    "spikes_unrolled": "--data.count=2 --data.measurements=20 --model.network.shape=20",
    "mri_unrolled": "--data.size=16 --model.solver.depth=2 --model.solver.prox.channels=2",
    "lorenz96_closure": "--data.times=4 --model.step.closure.width=2",
}
#: A line for each other command, whose settings are stored as a config.
COMMANDS = {
    "demo": "--size=32",
    "assimilate": "sea.nc --output=filled.nc",
    "deconvolve": "signal.csv --taps=0.2,0.8 --weight=0.1 --bounds=0,1",
    "localize": "stack.tif --output=emitters.csv --sigma=120 --pixel-size=100",
    "solve": "--matrix=A.csv --data=b.csv --weight=0.1",
}


def wave(*shape):
    """Irregular values that need no random generator."""
    return torch.arange(1.0, torch.Size(shape).numel() + 1).square().sin().reshape(shape)


def modules():
    """Each public module by name, with the arguments to call it on or a function that uses it."""
    return _since_first() | _since_second()


def output(module, use):
    """What a module gives in its case."""
    return (use(module) if callable(use) else module(*use)).detach()


def regression(penalty=None, **options):
    """A small problem whose minimum is distinct, so that any version of a solver ends there."""
    A = torch.eye(8, 5).double() + 0.2 * wave(8, 5).double()
    y = torch.tensor([[2.0, 0, 0, -1, 0]]).double() @ A.T + 0.01 * wave(1, 8).double()
    return ts.Problem(ops.Matrix(A), y, penalty, **options)


def _solving(penalty, **options):
    return lambda solver: solver(regression(penalty, **options)).x


def _saturated(solver):
    model = nn.Sequential(ops.FIR([0.8, 0.2]), ops.Saturation(0.3))
    y = model(torch.tensor([[0.0, 0.8, 0, 0]]).double())
    return solver(ts.Problem(model, y, penalties.GemanMcClure(0.05), shape=4, bounds=(0, 1))).x


def _since_first():
    x, image = wave(2, 4), wave(2, 4, 4)
    cloud = wave(1, 2, 2).abs(), wave(1, 2)
    sqg = dynamics.SQG((4, 4), dt=0.1, size=(1, 2), viscosity=0.1)
    network = learned.Unrolled(
        solvers.FISTA(step_size=0.05), 2, prox=[learned.ConvProx(channels=2), nn.Tanh()], shape=5
    )
    learn = {"learn_weight": True, "learn_dictionary": True, "learn_matrices": True}
    inversion = learned.Inversion(network, ops.Matrix(wave(4, 5)), penalties.L1(0.1), **learn)
    local = "ISTA FISTA IHT ReweightedL1 GaussNewton OMP CoSaMP MatchingPursuit ActiveSet"
    return {
        "Matrix": (ops.Matrix(nn.Parameter(wave(3, 4))), [x]),
        "Subsample": (ops.Subsample([2, 0], shape=4), [x]),
        "Mask": (ops.Mask([1.0, 0.0, 1.0, 1.0]), [x]),
        "Blur": (ops.Blur([0.2, 0.5, 0.3], "circular"), [x]),
        "Downsample": (ops.Downsample(2), [image]),
        "Wavelet": (ops.Wavelet(16, 2, 2), [wave(2, 16)]),
        "DCT": (ops.DCT(4), [x]),
        "FIR": (ops.FIR([1.0, 0.5]), [x]),
        "Saturation": (nn.Sequential(ops.Saturation(0.3), ops.SquaredModulus()), [x]),
        "Nested": (
            dynamics.Nested([ops.SineCosine((4, 4)), sqg], [None, nn.Flatten()]),
            [wave(2, 32)],
        ),
        "ODEFlow": (dynamics.ODEFlow(nn.Linear(4, 4), 0.5, method="rk4", steps=2), [x]),
        "Lorenz96": (dynamics.Lorenz96(4, forcing=7.0), [x]),
        "Fourier": (spikes.Fourier(3 * wave(5, 2)), cloud),
        "GaussianPSF": (spikes.GaussianPSF((4, 4), 1.1, background=None), cloud),
        "L0": (penalties.L0(0.2), [x]),
        "L1": (penalties.L1(wave(4).abs()), [x]),
        "L2": (penalties.L2(nn.Parameter(torch.tensor(0.2))), [x]),
        "GroupL1": (penalties.GroupL1(0.1, [3, 3, 1, 1]), [x]),
        "GemanMcClure": (penalties.GemanMcClure(0.1, 0.2), [x]),
        "LogSum": (penalties.LogSum(0.1, 0.2), [x]),
        "Sparsity": (penalties.Sparsity(3), lambda penalty: penalty.prox(x, 1.0)),
        "Huber": (losses.Huber(0.3), [x, x.flip(0)]),
        "Poisson": (losses.Poisson(), [x.abs(), x.square()]),
        **{name: (getattr(solvers, name)(tol=0.1), None) for name in local.split()},
        "Implicit": (learned.Implicit(solvers.FISTA(), damping=0.1), None),
        "UnrolledRefinement": (learned.UnrolledRefinement(2, shape=5), None),
        "Inversion": (inversion, [x]),
        "Chain": (certified.Chain(), None),
        "MomentLayer": (certified.MomentLayer([0.8, 0.2], 4), None),
    }


def _since_second():
    x, image = wave(2, 4), wave(2, 4, 4)
    l1, l2, two = penalties.L1(0.1), penalties.L2(0.1), penalties.Sparsity(2)
    chain = 0.5 ** (torch.arange(4.0)[:, None] - torch.arange(4.0)).abs()
    spike, times = (wave(1, 2, 1).abs(), wave(1, 2)), np.arange(6.0)
    fourier = spikes.Fourier.regular(5)
    measured = fourier(torch.tensor([[[0.3], [0.7]]]).double(), torch.tensor([[2.0, 1.0]]).double())
    step, record = ops.Matrix(0.5 * chain.double()), wave(1, 3, 4).double()
    closure = dynamics.Lorenz96(4, closure=dynamics.Pointwise(2))
    prox = learned.ConvProx(2, channels=2, residual=True, dilations=[1, 2, 1])
    solving = {
        "ISTA": l1, "FISTA": l1, "ActiveSet": l1, "CoordinateDescent": l1, "GaussNewton": l1,
        "PrimalDual": penalties.TV(0.1), "LBFGS": l2, "ReweightedL1": penalties.LogSum(0.01),
        "IHT": two, "OMP": two, "CoSaMP": two, "MatchingPursuit": two,
    }  # fmt: skip
    inner = [solvers.Direct(), solvers.ConjugateGradient(), solvers.BlockTridiagonal(5)]
    return {
        "AR": (ops.AR([1.2, -0.3]), [x]),
        "Blur-zero": (ops.Blur(wave(3, 3)), [image]),
        "FFT": (ops.FFT((4, 4), centered=True), [image]),
        "Gradient": (ops.Gradient(), [image]),
        "SparseMatrix": (ops.SparseMatrix(csr_matrix(wave(3, 4).relu().numpy())), [x]),
        "Lorenz96-closure": (closure, [x]),
        "TwoScaleLorenz96": (dynamics.TwoScaleLorenz96(4, 2), [wave(2, 12)]),
        "ODEFlow-adaptive": (dynamics.ODEFlow(ops.Matrix(-chain), 0.5), [x.double()]),
        "Dense": (covariances.Dense(chain), [x]),
        "Diagonal": (covariances.Diagonal(1 + x[0].abs()), [x]),
        "Matern": (covariances.Matern((4, 4), length=2.0), [image]),
        "Spectral": (covariances.Spectral([4.0, 2, 1, 2]), [x]),
        "SpaceTime": (
            covariances.SpaceTime((4, 4), times[:2], np.ones((4, 3)), 0.5),
            [image[None]],
        ),
        "TV": (penalties.TV(0.3), [image]),
        "Kernel": (spikes.Kernel(torch.cos, [(0, 1)]), spike),
        "Lines": (spikes.Lines(times / 5), (wave(1, 2, 2).abs(), spike[1])),
        "Sinusoids": (spikes.Sinusoids(times), spike),
        "ProjectedDescent": (
            spikes.ProjectedDescent(0.1, 2),
            lambda solver: solver(fourier, measured)[0].positions.sort(0).values,
        ),
        **{f"{k}-solving": (getattr(solvers, k)(), _solving(p)) for k, p in solving.items()},
        **{
            type(linear).__name__: (solvers.GaussNewton(linear_solver=linear), _solving(l2))
            for linear in inner
        },
        "Chain-solving": (certified.Chain(), _saturated),
        "MomentRelaxation": (certified.MomentRelaxation(2), _saturated),
        "FourDVar": (
            assimilation.FourDVar(step, noise=0.5, model_error=0.3),
            lambda method: method(record).states,
        ),
        "Assimilation": (learned.Assimilation(step, noise=0.5, model_error=0.3), None),
        "Implicit-solving": (learned.Implicit(solvers.FISTA()), _solving(l1)),
        "Unrolled": (learned.Unrolled(solvers.ISTA(step_size=0.1), 3), _solving(l1)),
        "ConvProx": (prox, [image]),
        "Dictionary": (learned.Dictionary(wave(4, 3)), [x]),
    }


def records():
    """Objects that users pickle and that are not modules, each with a function that uses it."""
    term = ts.Term(ops.Gradient(), penalty=penalties.L1(0.05))
    prior = ts.Term(
        nn.Identity(), wave(1, 5).double(), covariance=covariances.Diagonal(torch.full((5,), 9.0))
    )
    weighted = regression(penalties.L1(0.1), bounds=(-0.5, 3), weights=1 + wave(8).abs())
    plain = regression()
    A, y = plain.operator.A, plain.y

    def solved(problem):
        return ts.solve(problem).x

    return {
        "Problem": (weighted, solved),
        "Problem-loss": (regression(penalties.L2(0.1), loss=losses.Huber(0.3)), solved),
        "Problem-covariance": (regression(covariance=covariances.Diagonal(1 + y[0] ** 2)), solved),
        "Problem-terms": (regression(terms=[term, prior]), solved),
        "Regression": (ts.Regression(A, y, penalties.L1(0.1), standardize=True), solved),
        "Term": (term, lambda term: solved(regression(terms=[term]))),
        "Term-prior": (prior, lambda term: solved(regression(terms=[term]))),
        "Result": (
            ts.solve(regression(penalties.L1(0.1))),
            lambda r: torch.cat([r.x[0], r.objective, r.gap, r.converged]),
        ),
    }


#: Each optimiser with its penalty, and its learning rate if it has one.
OPTIMIZERS = {
    "ISTA": ("ISTA", penalties.L1(0.1), {}),
    "ISTA-lr": ("ISTA", penalties.L1(0.1), {"lr": 0.1}),
    "FISTA": ("FISTA", penalties.L1(0.1), {}),
    "FISTA-lr": ("FISTA", penalties.L1(0.1), {"lr": 0.1}),
    "ReweightedL1": ("ReweightedL1", penalties.LogSum(0.1, 0.5), {}),
    "IHT": ("IHT", penalties.Sparsity(4), {}),
    "IHT-lr": ("IHT", penalties.Sparsity(4), {"lr": 0.1}),
    "OMP": ("OMP", penalties.Sparsity(4), {}),
    "MatchingPursuit": ("MatchingPursuit", penalties.Sparsity(4), {}),
    "CoSaMP": ("CoSaMP", penalties.Sparsity(4), {}),
    "ProjectedDescent": ("ProjectedDescent", 0.1, {"delay": 2}),
}


def training_loop(name):
    """The parameters, the optimiser and the closure of a small fit."""
    kind, setting, options = OPTIMIZERS[name]
    if kind == "ProjectedDescent":
        operator = spikes.Fourier.regular(5)
        y = operator(torch.tensor([[[0.3], [0.7]]]).double(), torch.tensor([[2.0, 1.0]]).double())
        values = [torch.tensor([[[0.27], [0.32], [0.66]]]), torch.ones(1, 3)]
    else:
        y, values = 3 * wave(12).double().flip(0), [torch.zeros(5), torch.zeros(3)]

        def operator(*parts):
            return wave(12, 8).double() @ torch.cat(parts)

    parameters = [nn.Parameter(value.double()) for value in values]
    optimizer = getattr(optim, kind)(parameters, setting, **options)

    def closure():
        optimizer.zero_grad()
        loss = (operator(*parameters) - y).abs().square().mean()
        loss.backward()
        return loss

    return parameters, optimizer, closure
