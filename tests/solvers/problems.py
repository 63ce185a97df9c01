"""Small problems with a known sparse answer, and every solver with a penalty that suits it."""

from dataclasses import dataclass

import torch
from torch import nn

import torchsparse as ts
from torchsparse import dynamics, penalties, solvers
from torchsparse import operators as ops

ROWS, COLUMNS, K = 30, 36, 3
KINDS = ["linear", "saturated", "nested"]


class Drift(nn.Module):
    """A user's own nonlinear step, which solvers can only reach through autograd."""

    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def forward(self, s):
        return s + 0.3 * self.scale * torch.sin(s.roll(1, 1) / self.scale)


class Gain(nn.Module):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain

    def forward(self, s):
        return self.gain * s


def draw(batch=3, seed=0, dtype=torch.float64):
    """A matrix with unit columns, and sparse unknowns."""
    generator = torch.Generator().manual_seed(seed)
    A = torch.randn(ROWS, COLUMNS, generator=generator, dtype=torch.float64)
    x = torch.zeros(batch, COLUMNS, dtype=torch.float64)
    for item in x:
        index = torch.randperm(COLUMNS, generator=generator)[:K]
        item[index] = (1 + torch.rand(K, generator=generator).double()) * (1 - 2 * (index % 2))
    return (A / A.norm(dim=0)).to(dtype), x.to(dtype)


def model(kind, A, scale=1.0):
    """A model for which unknowns `scale` times as large give data `scale` times as large."""
    if kind == "linear":
        return ops.Matrix(A)
    if kind == "saturated":
        return nn.Sequential(ops.Matrix(A), ops.Saturation(2 * scale), Gain(2 * scale))
    points = torch.arange(len(A), device=A.device)
    observe = [ops.Subsample(points[::2]), None, ops.Subsample(points[1::2])]
    return dynamics.Nested([ops.Matrix(A), Drift(scale), Drift(scale)], observe)


@dataclass
class Case:
    name: str
    solver: type
    penalty: object
    options: dict

    def problem(self, operator, y, scale=1.0, **keywords):
        return ts.Problem(operator, y, self.penalty(scale), **keywords)

    def build(self, **options):
        return self.solver(**self.options | options)

    def __call__(self, operator, y, scale=1.0, x0=None, **options):
        return self.build(**options)(self.problem(operator, y, scale), x0)


def l1(scale):
    return penalties.L1(0.02 * scale)


def log_sum(scale):
    return penalties.LogSum(0.005 * scale**2, eps=0.1 * scale)


def l0(scale):
    return penalties.L0(0.05 * scale**2)


def sparsity(scale):
    return penalties.Sparsity(K)


CASES = [
    Case("ISTA", solvers.ISTA, l1, {}),
    Case("FISTA", solvers.FISTA, l1, {}),
    Case("ReweightedL1", solvers.ReweightedL1, log_sum, {"inner_iter": 10}),
    Case("GaussNewton", solvers.GaussNewton, log_sum, {}),
    Case("GaussNewton-cg", solvers.GaussNewton, l1, {"explicit": False, "cg_iter": 5}),
    Case("LBFGS", solvers.LBFGS, log_sum, {}),
    Case("IHT", solvers.IHT, sparsity, {}),
    Case("IHT-plain", solvers.IHT, sparsity, {"refit": False}),
    Case("IHT-L0", solvers.IHT, l0, {}),
    Case("MatchingPursuit", solvers.MatchingPursuit, sparsity, {}),
    Case("OMP", solvers.OMP, sparsity, {}),
    Case("CoSaMP", solvers.CoSaMP, sparsity, {}),
    Case("PrimalDual", solvers.PrimalDual, l1, {"cg_iter": 1}),
    Case("LBFGS", solvers.LBFGS, l1, {}),
    Case("CoordinateDescent", solvers.CoordinateDescent, l1, {}),
    Case("ActiveSet", solvers.ActiveSet, l1, {}),
]
LINEAR_ONLY = ("CoordinateDescent", "ActiveSet")
FOR_ANY_MODEL = [case for case in CASES if case.name not in LINEAR_ONLY]
