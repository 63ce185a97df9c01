import itertools

import numpy as np
import pytest
import torch
from scipy import optimize, signal

import torchsparse as ts
from torchsparse import operators as ops
from torchsparse import penalties
from torchsparse.certified import Chain


def by_enumeration(y, weights, decay, cost, nonnegative):
    """The best of all supports, each fitted by SciPy."""
    root, n = np.sqrt(weights), len(y)
    matrix = root[:, None] * signal.lfilter([1], [1, -decay], np.eye(n), axis=0)
    best = weights @ y**2
    for count in range(1, n + 1):
        for support in itertools.combinations(range(n), count):
            columns = matrix[:, support]
            fit = optimize.nnls if nonnegative else np.linalg.lstsq
            residual = root * y - columns @ fit(columns, root * y)[0]
            best = min(best, residual @ residual + cost * count)
    return best


def by_all_segments(y, decay, cost, nonnegative):
    """The cubic recursion over each segment and the one before it, with no pruning."""
    n = len(y)
    ending = [[(y[:t] @ y[:t], 0.0)] for t in range(n + 1)]  # (cost, next value), from rest
    for start in range(n):
        costs, values = np.array(ending[start]).T
        for end in range(start + 1, n + 1):
            shape = decay ** np.arange(end - start)
            first = y[start:end] @ shape / (shape @ shape)
            if (allowed := (values <= first) | (not nonnegative)).any():
                misfit = ((y[start:end] - first * shape) ** 2).sum()
                ending[end].append(
                    (costs[allowed].min() + cost + misfit, first * shape[-1] * decay)
                )
    return min(ending[n])[0]


def trace(random, length, decay, noise):
    spikes = random.normal(0.7, 1, length) * (random.random(length) < 0.15)
    return signal.lfilter([1], [1, -decay], spikes) + noise * random.normal(size=length)


def solve(y, decay, cost, **options):
    return Chain()(ts.Problem(ops.AR([decay]), np.atleast_2d(y), penalties.L0(cost), **options))


@pytest.mark.parametrize("nonnegative", [False, True])
def test_meets_the_best_of_all_supports_with_weights_and_missing_samples(nonnegative):
    random = np.random.default_rng(0)
    for decay, cost in itertools.product([0.01, 0.5, 0.95, 1.0], [0.0, 0.02, 0.3, 3.0]):
        y, weights = trace(random, 8, decay, 0.5), random.choice([0, 0.3, 1, 1, 4], 8)
        bounds = (0, None) if nonnegative else None
        given = np.where(weights > 0, y, np.nan)
        result = solve(given, decay, cost, weights=weights, bounds=bounds)
        best = by_enumeration(y, weights, decay, cost, nonnegative)
        assert result.objective.item() == pytest.approx(best, abs=1e-10)
        assert best - 1e-9 <= result.lower_bound <= best + 1e-12


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("decay", "cost"), [(0.2, 0.5), (0.6, 2.0), (0.9, 0.1), (0.99, 0.5)])
def test_pruning_loses_nothing(decay, cost, nonnegative):
    y = trace(np.random.default_rng(1), 150, decay, 0.3)
    result = solve(y, decay, cost, bounds=(0, None) if nonnegative else None)
    assert result.objective.item() == pytest.approx(by_all_segments(y, decay, cost, nonnegative))
    assert result.gap < 1e-9


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_long_silence_overflows_nothing(bounds):
    x = np.zeros(30_000)
    x[[3, 29_000]] = 2e6, 1e6
    y = signal.lfilter([1], [1, -0.8], x) + 1e4 * np.random.default_rng(2).normal(size=len(x))
    result = solve(y, 0.8, 4e9, bounds=bounds)
    assert result.x[0].nonzero().flatten().tolist() == [3, 29_000]
    assert result.gap < 1e-9


def test_a_batch_with_its_own_constants_and_signs_in_float32():
    y = torch.tensor(trace(np.random.default_rng(3), 60, 0.8, 0.1), dtype=torch.float32)
    bounds = torch.tensor([[0], [-torch.inf]]), torch.tensor([[torch.inf], [0]])
    model, penalty = ops.AR([[0.8], [0.7]]), penalties.L0([[0.1], [0.2]])
    problem = ts.Problem(model, torch.stack([y, -y]), penalty, bounds=bounds)
    with torch.device("meta"):
        result = Chain()(problem)
    alone = solve(y.numpy(), 0.7, 0.2, bounds=(0, None))
    torch.testing.assert_close(result.x[1], -alone.x[0])
    assert result.converged.all()


def test_a_box_that_cuts_the_minimiser_is_not_called_converged():
    y = signal.lfilter([1], [1, -0.9], 3 * np.eye(20)[2])
    assert solve(y, 0.9, 0.1, bounds=(0, 5)).converged
    with pytest.warns(ts.ConvergenceWarning):
        result = solve(y, 0.9, 0.1, bounds=(0, 1))
    assert result.x.max() == 1
    assert result.lower_bound.item() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("model", "penalty", "message"),
    [
        (ops.AR([1.2, -0.3]), penalties.L0(0.1), "one AR coefficient"),
        (ops.AR([-0.5]), penalties.L0(0.1), "one AR coefficient"),
        (ops.AR([0.5]), penalties.L1(0.1), "under penalties.L0"),
        (ops.AR([0.5]), penalties.L0([0.1, 0.2, 0.3]), "one weight"),
        (torch.nn.Sequential(ops.AR([0.5]), ops.Saturation(1.0)), penalties.L0(0.1), "alone"),
    ],
)
def test_refusals(model, penalty, message):
    with pytest.raises(ValueError, match=message):
        Chain()(ts.Problem(model, torch.ones(1, 3), penalty))
