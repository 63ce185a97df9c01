"""What is stored by the release and opened by the tests. It runs on both versions."""

import torch
from torch import nn

from torchsparse import certified, dynamics, learned, losses, optim, penalties, solvers, spikes
from torchsparse import operators as ops

#: Flags that make each shipped training config small.
TRAINING = {
    "lista": "--data.rows=6 --data.columns=10 --data.density=0.3 --model.solver.depth=3",
    "sqg_unrolled": "--data.steps=1 --data.grid=[4,4] --data.k=2 --data.samples=6 "
    "--data.levels=2 --model.solver.depth=2",
    "deconvolution_unrolled": "--data.length=30 --model.solver.depth=2 "
    "--model.solver.prox=ConvProx --model.solver.prox.channels=2",
    "sdp_weight": "--data.length=6 --model.weight=0.1",
    "spikes_unrolled": "--data.count=2 --data.measurements=20 --model.network.shape=20",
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
    """Each public module by name, with arguments to call it on if it has one exact answer."""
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
        "Sparsity": (penalties.Sparsity(3), None),
        "Huber": (losses.Huber(0.3), [x, x.flip(0)]),
        "Poisson": (losses.Poisson(), [x.abs(), x.square()]),
        **{name: (getattr(solvers, name)(tol=0.1), None) for name in local.split()},
        "Implicit": (learned.Implicit(solvers.FISTA(), damping=0.1), None),
        "UnrolledRefinement": (learned.UnrolledRefinement(2, shape=5), None),
        "Inversion": (inversion, [x]),
        "Chain": (certified.Chain(), None),
        "MomentLayer": (certified.MomentLayer([0.8, 0.2], 4), None),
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
