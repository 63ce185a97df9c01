"""Each public method gives on the stand-in, in float32, what it gives on the CPU.

Data are made on the CPU and moved. The models stay on the host, as in the README.
"""

from functools import cache

import numpy as np
import pytest
import sympy
import torch
from torch import nn

import torchsparse as ts
from tests.device.comparison import assert_agree, randn
from tests.device.standin import DEVICE
from torchsparse import (
    assimilation,
    certified,
    covariances,
    datasets,
    deconvolution,
    dynamics,
    homotopy,
    learned,
    losses,
    optim,
    penalties,
    solvers,
    spikes,
)
from torchsparse import operators as ops

A = randn(20, 12) / 4
X = randn(2, 12, seed=1) * (torch.arange(12) % 4 == 0)
Y = X @ A.T + 0.01 * randn(2, 20, seed=2)
MATRIX = ops.Matrix(A.double())
JOBS = {}


def job(function):
    JOBS[function.__name__] = function
    return function


def lasso(device, **settings):
    return ts.Problem(MATRIX, Y.to(device), penalties.L1(0.05), **settings)


def outcome(result):
    assert result.converged.all()
    return result.x, result.objective, result.converged


@job
def solve_lasso(device):
    result = ts.solve(lasso(device))
    assert result.gap.max() <= 5e-4
    return outcome(result)


@job
def search_from_zero(device):
    model = nn.Sequential(ops.Matrix(randn(40, 12)), ops.SquaredModulus())
    y = model(X) + 0.01 * randn(2, 40, seed=2)
    return outcome(ts.solve(ts.Problem(model, y.to(device), penalties.Sparsity(3)), starts=2))[0]


@job
def search_of_supports(device):
    wide, x = randn(32, 96), randn(1, 96, seed=1) * (torch.arange(96) % 8 == 0)
    problem = ts.Problem(ops.Matrix(wide), (x @ wide.T).to(device), penalties.Sparsity(12))
    dense = problem.replace(
        y=(2 * randn(1, 96, seed=2) * (x != 0) @ wide.T).to(device), penalty=penalties.L0(0.01)
    )
    return ts.solve(problem).x, ts.solve(dense).x


@job
def active_set(device):
    return outcome(solvers.ActiveSet()(lasso(device)))


@job
def lbfgs(device):
    return outcome(solvers.LBFGS()(lasso(device).replace(penalty=None)))


@job
def named_unknowns(device):
    def mixture(unknown):
        return MATRIX(unknown["shares"]) + unknown["offset"][:, None]

    unknowns = {"shares": ts.Unknown(12, penalty=penalties.Simplex()), "offset": ts.Unknown(())}
    return outcome(ts.solve(ts.Problem(mixture, Y.to(device), unknowns=unknowns)))[1:]


@job
def parameters_of_a_module(device):
    layer = nn.Linear(12, 1).to(device)
    problem = ts.Problem.of_module(layer, A.to(device), Y[..., None].to(device), noise=0.01)
    result = ts.solve(problem)
    return outcome(result), ts.posterior(problem, result).std


@job
def bounded_logistic_regression(device):
    loss = losses.Likelihood(lambda score: torch.distributions.Bernoulli(logits=score))
    problem = ts.Problem(MATRIX, (Y > 0).float().to(device), loss=loss, bounds=(-1, 1))
    return outcome(solvers.LBFGS()(problem))[1:]


@job
def learned_priors(device):
    image, blur = (torch.arange(12) > 5) + 0.1 * randn(1, 12, 12), ops.Blur(np.ones((2, 2)) / 4)
    denoiser, ridge = (
        ts.Problem(blur, image.to(device), learned.pretrained(name), noise=0.1)
        for name in ("denoiser", "ridge")
    )
    turned = denoiser.replace(y=(image * (1 + 1j)).to(device), dtype=torch.complex64)
    result = ts.solve(ridge)
    found = [outcome(ts.solve(problem)) for problem in (denoiser, turned)]
    return found, outcome(result), ts.posterior(ridge, result).std


@job
def total_variation(device):
    image = (torch.arange(8) > 3) + 0.1 * randn(1, 8, 8)
    problem = ts.Problem(ops.Blur(np.full((3, 3), 1 / 9)), image.to(device), penalties.TV(0.2))
    return outcome(ts.solve(problem))[1:]


@job
def own_convolution(device):
    network = nn.Conv2d(1, 4, 5, padding=2, bias=False).requires_grad_(False)
    network.weight.copy_(randn(4, 1, 5, 5) / 5)
    x = randn(2, 1, 8, 8) * (randn(2, 1, 8, 8, seed=1) > 1.5)
    y, x = network(x).to(device), x.to(device)
    assert ts.check_gradient(network.to(device), x) < 1e-3
    assert ts.check_adjoint(network, x) < 1e-6
    return outcome(ts.solve(ts.Problem(network, y, penalties.L1(0.01)), torch.zeros_like(x)))


@job
def nested_sqg(device):
    flow, order = dynamics.SQG((8, 8), dt=0.1, steps=2), randn(3, 64).argsort()
    steps = [ops.SineCosine((8, 8)), flow, flow]
    model = dynamics.Nested(steps, [ops.Subsample(points[:16]) for points in order])
    y = model(2.0 * torch.isin(torch.arange(128), torch.tensor([1, 10, 83]))[None]).to(device)
    result = ts.solve(ts.Problem(model, y, penalties.LogSum(1e-4, eps=0.1)))
    return outcome(result)[1:]


@job
def regression(device):
    problem = ts.Regression(A.to(device), 3 + Y.to(device), penalties.L1(0.05))
    x = ts.solve(problem).x
    return problem.coefficients(x), problem.intercept(x)


@job
def choice_of_weight(device):
    problem = lasso(device)
    chosen = solvers.held_out(problem, [1.0, 0.01], folds=2), solvers.discrepancy(problem, 0.05)
    path = solvers.weight_path(problem, count=3)
    return solvers.weight_max(problem), path.x, [selection.weight for selection in chosen]


@job
def constrained(device):
    problem = lasso(device).replace(penalty=None)
    return outcome(solvers.basis_pursuit(problem, 0.05)), outcome(solvers.sparsest(problem, 0.05))


@job
def gaussian_posterior(device):
    prior = ts.Term(nn.Identity(), X[:1].double(), covariance=covariances.Matern((12,), length=2.0))
    problem = ts.Problem(MATRIX, Y.to(device), covariance=0.01, terms=[prior])
    result = ts.solve(problem)
    exact = ts.posterior(problem, result)
    free = ts.posterior(problem, result, linear_solver=solvers.ConjugateGradient(30), samples=4)
    # Draws in single precision, without float64, are other draws.
    assert (exact.sample(400).std(0) / exact.std - 1).abs().max() < 0.15
    interpolated = solvers.optimal_interpolation(problem)
    return (
        outcome(result),
        exact.std,
        exact.std_of(MATRIX),
        free.std,
        interpolated.x,
    )


def lorenz96(size, times):
    step, states = dynamics.Lorenz96(size), [8 + randn(1, size)]
    for time in range(1, times):
        states.append(step(states[-1]) + 5.0 * (time == 5) * (torch.arange(size) == 3))
    return step, torch.stack(states, 1) + 0.3 * randn(1, times, size, seed=1)


@job
def fourdvar_with_jumps(device):
    step, y = lorenz96(8, 10)
    analysis = assimilation.FourDVar(step, noise=0.3, jumps=True)(y.to(device))
    assert analysis.jumps.nonzero().tolist() == [[0, 4, 3]]
    return analysis.states, analysis.jumps, analysis.std, analysis.status


@job
def fourdvar_with_a_small_model_error(device):
    step, y = lorenz96(8, 5)
    y[..., ::3] = torch.nan
    method = assimilation.FourDVar(step, noise=0.3, model_error=1e-3).to(device)
    analysis = method(y.to(device))
    return analysis.states, analysis.std, analysis.sample(2), analysis.status


@job
def fourdvar_gradient(device):
    y = lorenz96(8, 3)[1].to(device).requires_grad_()
    step = dynamics.Lorenz96(8, forcing=nn.Parameter(torch.tensor(7.5))).to(device)
    states = assimilation.FourDVar(step, noise=0.3, model_error=0.1)(y, y.detach()).states
    return torch.autograd.grad(states.square().sum(), [step.forcing, y])


@job
def fourdvar_with_a_captured_tensor(device):
    decay = torch.full((2,), 0.9, device=device)
    method = assimilation.FourDVar(lambda state: decay * state, noise=0.3, model_error=0.2)
    analysis = method(0.3 * randn(1, 4, 2).to(device))
    return analysis.states, analysis.std


@job
def fourdvar_filter(device):
    step, y = lorenz96(8, 4)
    analysis = assimilation.FourDVar(step, noise=0.3, model_error=0.1).filter(y.to(device), lag=2)
    return analysis.states, analysis.std, analysis.status


@job
def fourdvar_of_a_large_state(device):
    y = 0.1 * randn(1, 3, 40, 40)
    y[:, 2, 5, 5] += 5
    method = assimilation.FourDVar(nn.Identity(), noise=0.1, model_error=0.05, jumps=True)
    analysis = method(y.to(device))
    return analysis.states, analysis.jumps, analysis.status


class Driven(nn.Module):
    rate = 0.5

    def forward(self, state, push):
        return self.rate * state + push


@job
def fourdvar_with_inputs_and_unknown_errors(device):
    pushes, states = randn(1, 39, 1), [torch.zeros(1, 1)]
    for push, kick in zip(pushes.unbind(1), randn(39, seed=1), strict=True):
        states.append(0.8 * states[-1] + push + 0.4 * kick)
    y = torch.stack(states, 1) + 0.3 * randn(1, 40, 1, seed=2)
    method = assimilation.FourDVar(
        Driven(), model_error=0.3, parameters=["rate", "model_error"], outliers=True
    )
    analysis = method(y.to(device), inputs=pushes.to(device))
    ahead = method.forecast(analysis, inputs=pushes[:, :3].to(device))
    found = analysis.parameters, analysis.parameter_std, analysis.log_likelihood
    return *found, analysis.std, analysis.residuals, ahead.states


@job
def equations(device):
    times = torch.linspace(0, 3, 40)
    y = (-times).exp()[None, :, None] + 0.01 * randn(1, 40, 1)
    found = assimilation.discover(y.to(device), times.to(device))
    return found.coefficients, found.std, found.flow(1.0)(found.analysis.states[:, 0])


def estimated(operator, positions, amplitudes, device, **settings):
    y = operator(torch.tensor([positions]), torch.tensor([amplitudes]))
    y = y + 0.01 * randn(*y.shape)
    (found,) = spikes.estimate(operator, y.to(device), **settings)
    assert len(found.positions) == len(positions)
    return found.positions, found.amplitudes, found.converged


@job
def spikes_from_fourier(device):
    return estimated(spikes.Fourier.regular(8), [[0.2], [0.6]], [1.0, 2.0], device, separation=0.1)


@job
def spikes_in_an_image(device):
    psf = spikes.GaussianPSF((12, 12), 1.2)
    return estimated(psf, [[3.2, 4.1], [8.0, 7.5]], [9.0, 5.0], device, separation=2.0)


@job
def spikes_that_overlap(device):
    psf = spikes.GaussianPSF((12, 12), 1.2)
    return estimated(psf, [[5.3, 7.1], [6.8, 5.6]], [9.0, 5.0], device, separation=1.0)


@job
def spectral_lines(device):
    lines = spikes.Lines(np.linspace(0, 1, 60), background=1)
    return estimated(lines, [[0.3, 0.05], [0.7, 0.08]], [1.0, 2.0], device, separation=0.05)


@job
def a_skewed_line(device):
    lines = spikes.Lines(np.linspace(0, 1, 60), "skewed")
    return estimated(lines, [[0.4, 0.15, 0.9]], [2.0], device, separation=0.05)


@job
def a_long_decay(device):
    record = spikes.Sinusoids(1.7e9 + np.arange(2048.0), damping=(0, 0.01))
    return estimated(record, [[0.1, 0.004]], [1 + 1j], device, separation=0.002)


@job
def other_spike_methods(device):
    operator, start = spikes.Fourier.regular(20), torch.tensor([[[0.23], [0.61]]])
    y = operator(start + 0.005, torch.tensor([[2.0, 1.0]])).to(device)
    start = start.to(device), torch.ones(1, 2, device=device)
    (found,) = spikes.ProjectedDescent(0.1, 2)(operator, y)
    assert spikes.match(found.positions, start[0][0], 0.01).jaccard == 1
    step, bound = spikes.refine_step(operator, y, *start), spikes.cramer_rao(operator, *start, 0.1)
    return found.positions, step, bound, spikes.back_project(operator, y, 0.1)


@job
def microscopy(device):
    frames = datasets.emitter_frames(3, (24, 24)).frames.float()
    (found,) = spikes.localize(frames.to(device), sigma=1.1)
    return found.positions


@job
def certified_minima(device):
    problem = datasets.saturated_spikes(1, 10, dtype=torch.float32).problem()
    problem = problem.replace(y=problem.y.to(device))
    results = certified.Chain()(problem), certified.MomentRelaxation(order=2)(problem)
    return [(*outcome(result), result.lower_bound) for result in results]


@job
def moment_layer(device):
    weight = torch.tensor(0.15, device=device, requires_grad=True)
    data = torch.tensor([[0.0, 0.2, 0.7, 0.2, 0.0]], device=device)
    x, bound = certified.MomentLayer([0.1, 0.8, 0.1], 5)(data, weight)
    return x, bound, torch.autograd.grad(bound.sum(), weight)


@job
def polynomial_layer(device):
    x, c = sympy.symbols("x c")
    tilt = torch.tensor([[0.3], [-0.5]], device=device, requires_grad=True)
    layer = certified.PolynomialLayer(x**4 - 2 * x**2 + c * x, [x], [c]).to(device)
    found, bound, sure = layer(tilt, return_certified=True)
    return found, bound, sure, torch.autograd.grad(found.sum() + bound.sum(), tilt)


@job
def exact_paths(device):
    matrix, y = A.to(device).clone().requires_grad_(), Y.to(device)
    results = homotopy.lasso(matrix, y, 0.05), homotopy.linf_l1(matrix, y, 0.05)
    slopes = [torch.autograd.grad(result.x.square().sum(), matrix) for result in results]
    paths = homotopy.lasso_path(matrix, y)[0], homotopy.linf_l1_path(matrix, y)[0]
    certificate = homotopy.recovery_certificate(matrix, X.to(device))
    return [*map(outcome, results)], slopes, [path(0.1) for path in paths], vars(certificate)


@job
def traces(device):
    y = datasets.calcium_traces(1, 400, decay=10, rise=0, noise=0.1).y.float().to(device)
    results = (
        deconvolution.deconvolve(y, ar=1),
        deconvolution.deconvolve(y, ar=1, method="chain", penalty="l0"),
    )
    return [(found.x, found.decay, found.converged) for found in results]


@job
def optimisers(device):
    found = []
    convex = dict.fromkeys(["ISTA", "FISTA"], penalties.L1(0.05))
    greedy = dict.fromkeys(["IHT", "OMP", "MatchingPursuit", "CoSaMP"], penalties.Sparsity(3))
    for name, penalty in (convex | greedy | {"ReweightedL1": penalties.LogSum(0.01, 0.1)}).items():
        w = nn.Parameter(torch.zeros(12, device=device))
        optimizer = getattr(optim, name)([w], penalty)

        def closure(w=w):
            w.grad, loss = None, (MATRIX(w[None]) - Y[:1].to(device)).square().sum()
            loss.backward()
            return loss

        for _ in range(4):
            optimizer.step(closure)
        found.append(w)
    return found


@job
def a_fixed_step(device):
    w = nn.Parameter(randn(12).to(device))
    w.grad = randn(12, seed=1).to(device)
    optim.ISTA([w], penalties.L1(2.0), lr=0.2).step()
    optim.Adam([w], penalties.L1(0.5), lr=0.2).step()
    return w


@job
def optimiser_of_spikes(device):
    operator = spikes.Fourier.regular(5)
    y = operator(torch.tensor([[[0.3], [0.7]]]), torch.tensor([[2.0, 1.0]])).to(device)
    start = [[[0.27], [0.32], [0.66]]], [[1.0, 1.0, 1.0]]
    parameters = [nn.Parameter(torch.tensor(values, device=device)) for values in start]
    optimizer = optim.ProjectedDescent(parameters, 0.1, delay=2)

    def closure():
        optimizer.zero_grad()
        loss = (operator(*parameters) - y).abs().square().mean()
        loss.backward()
        return loss

    for _ in range(4):
        optimizer.step(closure)
    return parameters


@job
def gradients_of_learned_solvers(device):
    weight, found = nn.Parameter(torch.tensor(0.05)), []  # which stays on the host
    problem = lasso(device).replace(penalty=penalties.L1(weight))
    unrolled = [
        learned.Unrolled(solvers.FISTA(step_size=0.1), 4, checkpoint=c) for c in (False, True)
    ]
    for network in (learned.Implicit(), *unrolled):
        x = network.to(device)(problem).x
        found += [x, torch.autograd.grad(x.abs().sum(), weight)[0].to(device)]
    return found


@cache
def on_the_cpu(name):
    return JOBS[name](torch.device("cpu"))


@pytest.mark.parametrize("name", JOBS)
def test_agrees_with_the_cpu(name, rules):
    # Solves in float32 end at a tolerance of 1e-4, and not all by the same method on both.
    assert_agree(JOBS[name](DEVICE), on_the_cpu(name), tol=2e-3)
