"""Equations from records that SciPy or a closed form made."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
import torch
from scipy.integrate import odeint
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from torch import nn

import torchsparse as ts
from torchsparse import dynamics, penalties
from torchsparse.assimilation import FourDVar, discover
from torchsparse.assimilation.discovery.library import Library, Stepper
from torchsparse.assimilation.discovery.terms import as_terms, degree_of, derivative, evaluate

x, y, t = sympy.symbols("x y t")
TIMES = 0.1 * np.arange(150)


def solved(rates, start, times=TIMES):
    return odeint(rates, start, times, rtol=1e-11, atol=1e-12)


def noisy(clean, share, seed=0):
    return clean + share * clean.std(-2, keepdims=True) * normal(clean.shape, seed)


def normal(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def van_der_pol(s, time, forcing=0.0):
    return [s[1], s[1] - s[0] - s[0] ** 2 * s[1] + forcing * np.sin(2.3 * time)]


def assert_found(result, *equations, item=0, within=4.0):
    """Exactly these terms, each within so many standard errors."""
    rows = zip(equations, result.coefficients[item], result.std[item], strict=True)
    for equation, values, errors in rows:
        truth = sympy.expand(equation).as_coefficients_dict()
        wanted = torch.tensor([float(truth.get(term, 0)) for term in result.terms])
        assert (values != 0).equal(wanted != 0), result
        assert ((values - wanted).abs() <= within * errors).all(), result


def test_lorenz_from_coarse_noisy_samples_with_a_bad_reading():
    def lorenz(s, _):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    times = 0.05 * np.arange(120)
    record = noisy(solved(lorenz, [-8, 8, 27], times), 0.1)
    record[40, 1] = 999.0
    result = discover(record[None], times, names=["x", "y", "z"])
    assert_found(result, "10*(y - x)", "28*x - y - x*z", "x*y - 8*z/3")
    assert (result.std <= 0.15 * result.coefficients.abs()).all()
    assert result.analysis.outliers.nonzero().tolist() == [[0, 40, 1]]
    assert result.analysis.converged.all()


@pytest.fixture(scope="module")
def logistic():
    growth = 1 / (1 + 99 * np.exp(-TIMES))
    table = pd.DataFrame({"n (1 + x) / 2": growth + 0.02 * normal(150)}, index=TIMES)
    return table, discover(table, table.index, degree=3)


def test_coefficients_and_standard_errors_are_those_of_the_closed_form(logistic):
    table, result = logistic

    def closed(time, rate, crowding, first):
        return rate / (-crowding + (rate / first + crowding) * np.exp(-rate * time))

    values, covariance = curve_fit(closed, TIMES, table.iloc[:, 0], [1, -1, 0.01])
    errors = covariance.diagonal()[:2] ** 0.5
    assert result.coefficients[0, 0, [0, 3]].tolist() == [0, 0]
    assert (abs(result.coefficients[0, 0, 1:3].numpy() - values[:2]) < 0.3 * errors).all()
    np.testing.assert_allclose(result.std[0, 0, 1:3], errors, rtol=0.1)


def test_the_result_prints_forecasts_and_is_saved(logistic):
    _, result = logistic
    result, n = pickle.loads(pickle.dumps(result)), sympy.Symbol("n (1 + x) / 2")
    (equation,) = result.equations[0]
    assert equation.free_symbols == {n}
    assert str(result).startswith(f"{n}' = (")
    assert str(result).count("±") == 2
    expected = solved(lambda s, _: [float(equation.subs(n, s[0]))], [0.2], [0, 2])[-1]
    start = torch.full((1, 1), 0.2, dtype=torch.float64)
    np.testing.assert_allclose(result.flow(2.0)(start)[0], expected, rtol=1e-6)
    frame = result.analysis.to_pandas()
    assert frame.index.equals(pd.Index(TIMES))
    assert (
        abs(frame["states", n.name] - 1 / (1 + 99 * np.exp(-TIMES))) < 4 * frame["std", n.name]
    ).all()


def test_irregular_times_gaps_and_other_units():
    times = np.sort(np.random.default_rng(1).uniform(0, 20, 200))
    record = noisy(solved(van_der_pol, [2, 0], times), 0.05)
    record[normal(record.shape, 2) > 1] = np.nan
    record[80:110] = np.nan
    result = discover(record[None] * [1e4, 1e-3], 1e9 + 100 * times, degree=3, names=["x", "y"])
    assert_found(result, "1e5*y", "y/100 - 1e-9*x - 1e-10*x**2*y")
    assert result.analysis.states[0, 80:110].isnan().all()
    assert result.analysis.std[0, 120:190].isfinite().all()


def test_a_pendulum_from_its_angle_alone():
    angle = solved(lambda s, _: [s[1], -4 * np.sin(s[0]) - 0.2 * s[1]], [2.5, 0])
    library = ["1", "beta", "beta^3", "beta_t", "beta_t**2", "sin(beta)", "cos(beta)"]
    record = torch.tensor(noisy(angle, 0.03)[None, :, :1], dtype=torch.float32)
    result = discover(record, TIMES, order=2, names=["beta"], library=library)
    beta, speed = result.symbols
    assert_found(result, -4 * sympy.sin(beta) - 0.2 * speed)
    assert result.analysis.states.dtype == torch.float32
    np.testing.assert_allclose(result.analysis.states[0], angle, atol=0.1)
    np.testing.assert_allclose(result.flow()(result.analysis.states[:, 0])[0], angle[1], atol=0.1)


@pytest.mark.parametrize("held", [False, True])
def test_inputs_are_sampled_or_held(held):
    if held:
        u, level = normal(15).repeat(10)[:-1], [1.0]
        for value in u:
            level.append(2 * value + (level[-1] - 2 * value) * np.exp(-0.05))
    else:
        u = np.sin(2 * TIMES)
        level = solved(lambda s, time: np.sin(2 * time) - s / 2, [1.0])
    record = noisy(np.reshape(level, (1, -1, 1)), 0.005)
    result = discover(record, TIMES, inputs=u[None, :, None], names=["x", "u"])
    assert_found(result, "u - x/2")
    assert result.flow(40.0)(torch.zeros(1, 1), torch.ones(1, 1)).item() == pytest.approx(2, 0.02)


def test_short_records_share_their_equations():
    starts = np.random.default_rng(0).uniform(0.5, 3, (6, 2))
    clean = np.stack(
        [solved(lambda s, _: [s[0] * (1 - s[1]), s[1] * (s[0] - 2)], v, TIMES[:20]) for v in starts]
    )
    record = clean + 0.03 * normal(clean.shape)
    record[2, 12:] = np.nan
    result = discover(record, TIMES[:20], shared=True, names=["x", "y"], noise=0.03)
    assert_found(result, "x - x*y", "x*y - 2*y", item=5)
    analysis = result.analysis
    assert ((analysis.states - torch.tensor(clean)).abs() > 4 * analysis.std).sum() == 0
    draws = analysis.sample(400)
    assert draws.shape == (400, 6, 20, 2)
    np.testing.assert_allclose(draws.std(0), analysis.std, rtol=0.25)


def test_items_have_their_own_equations_and_noise_has_none():
    decay = 3 * np.exp(-0.4 * TIMES)[:, None]
    result = discover(np.stack([normal((150, 1)), noisy(decay, 0.05), decay]), TIMES, names="x")
    assert result.equations[0] == [0]
    assert_found(result, "-0.4*x", item=1)
    assert_found(result, "-0.4*x", item=2)
    assert "item 0:\n  x' = 0" in str(result)


def test_with_process_noise_the_rate_and_its_error_are_those_of_statsmodels():
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    record = lfilter([0.4], [1, -np.exp(-0.2)], normal(600, 3)) + 0.5 * normal(600, 4)
    result = discover(record[None, :, None], np.arange(600), degree=3, names=["x"])
    assert_found(result, "-x/5")
    peer = SARIMAX(record, order=(1, 0, 0), measurement_error=True).fit(disp=0, cov_type="approx")
    assert result.coefficients[0, 0, 1] == pytest.approx(np.log(peer.params[0]), 0.03)
    assert result.std[0, 0, 1] == pytest.approx(peer.bse[0] / peer.params[0], 0.05)
    assert result.analysis.parameters["noise"].item() == pytest.approx(peer.params[1] ** 0.5, 0.03)


def test_terms_that_the_record_cannot_tell_apart_are_rivals():
    record = noisy(0.1 * np.exp(-0.4 * TIMES)[:, None], 0.05)
    result = discover(record[None], TIMES, names=["x"], library=[1, x, sympy.sin(x), x**2])
    rival = result.rivals[0][0]
    both = {e[0].as_coeff_Mul()[1] for e in (result.equations[0], rival.equations)}
    assert both == {x, sympy.sin(x)}
    assert 0 <= rival.excess < 1
    assert "rival" in str(result)


def test_a_forcing_outside_the_library_gives_a_warning_and_no_false_term():
    times = 0.08 * np.arange(250)
    record = noisy(solved(lambda s, time: van_der_pol(s, time, 1.0), [2, 0.5], times), 0.03)[None]
    with pytest.warns(ts.ConvergenceWarning, match="library cannot explain"):
        result = discover(record, times, degree=3, names=["x", "y"])
    assert_found(result, "y", "y - x - x**2*y")
    assert not result.explained.any()
    assert not result.analysis.converged.any()
    mended = discover(record, times, names=["x", "y"], library=[*result.terms, "sin(2.3*t)"])
    assert_found(mended, "y", "y - x - x**2*y + sin(2.3*t)")


def test_a_noise_that_is_stated_too_small_gives_a_warning():
    days = pd.date_range("2020-01-01", periods=150)
    level = pd.Series(np.exp(-0.4 * TIMES) + 0.05 * normal(150), days, name="level")
    rain = pd.DataFrame({"rain": normal(150, 1)}, days)
    with pytest.warns(ts.ConvergenceWarning, match="noise may be too small"):
        result = discover(level, days, degree=1, noise=0 * level + 0.005, inputs=rain)
    assert list(map(str, result.terms)) == ["1", "level", "rain"]


def test_terms_and_their_derivatives_have_sympys_values():
    texts = ["x/(1 + y^2)", "abs(x)*y", "max(x, y)", "exp(-x)*tanh(y)", "besselj(1, x)", "2**x"]
    texts += ["Heaviside(x)*sign(y)*x", "pi*erf(x)", "atan2(x, y)", "Mod(x, 0.7)", "floor(x)*y"]
    terms = [*as_terms(texts, [x, y]), sympy.Piecewise((x**2, (x > 0) & (y < 2)), (-y, True))]
    points = torch.tensor([[0.3, -1.2], [-0.8, 0.4]], dtype=torch.float64, requires_grad=True)
    values = evaluate(terms, [x, y], points.unbind(1))
    expected = [[float(term.subs({x: a, y: b})) for term in terms] for a, b in points.tolist()]
    np.testing.assert_allclose(values.detach(), expected, rtol=1e-12)
    assert torch.autograd.gradcheck(lambda p: evaluate(terms, [x, y], p.unbind(1)), points)
    slopes = evaluate([derivative(term, x) for term in terms], [x, y], points.detach().unbind(1))
    ahead = evaluate(terms, [x, y], (points.detach() + torch.tensor([1e-7, 0])).unbind(1))
    np.testing.assert_allclose(slopes, (ahead - values.detach()) / 1e-7, atol=1e-5)
    assert [degree_of(v) for v in (x**2 * y, x * sympy.sin(y), x + y, sympy.S.One)] == [3, 2, 1, 0]


def test_names_are_plain_symbols_whatever_they_spell():
    S, i, rate = symbols = sympy.symbols(["S", "I", "lambda"])
    given = ["S*I", "lambda*1e-2", sympy.Symbol("S", positive=True) ** 2, "S*I"]
    assert as_terms(given, symbols) == [S * i, 0.01 * rate, S**2]


@pytest.mark.parametrize("order", [1, 2])
def test_the_steps_have_autograds_jacobians(order):
    library = Library([sympy.S.One, x * y, sympy.sin(x) * t, y**3], [x, y], [t], order)
    support = torch.tensor([[1, 1, 0, 1], [0, 1, 1, 0]])[order - 1 :] > 0
    shapes = (3, 2), int(support.sum()), 3, (3, 5, 1)
    states, values, spans, known = (torch.tensor(0.5 * normal(s, i)) for i, s in enumerate(shapes))
    step = Stepper(library, support)
    by_state, by_value = torch.autograd.functional.jacobian(
        lambda *given: step(*given, spans, known, False)[0], (states, values)
    )
    found = step(states, values, spans, known, True)[1]
    torch.testing.assert_close(found, torch.cat([by_state.sum(2), by_value], 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 1000}, r"library of 501,501 terms .* GB"),
        ({"library": ["z"]}, "has z, and the variables are x0, x1, t"),
        ({"library": ["x0.real"]}, "cannot read the term"),
        ({"library": ["print(x0)"]}, "cannot read the term"),
        ({"library": []}, "at least one term"),
        ({"library": ["log(x0 - 5)"]}, "not finite on the record"),
        ({"library": [sympy.Function("f")(sympy.Symbol("x0"))]}, "no numerical form"),
        ({"names": ["a", "a"]}, "distinct"),
        ({"names": ["a", "a_t"], "order": 2}, "distinct"),
        ({"names": ["a"]}, "must list the 2 variables"),
        ({"order": 3}, "1 or 2"),
        ({"noise": 0}, "positive"),
        ({"inputs": np.ones((1, 7, 1))}, "inputs must have shape"),
        ({"times": np.zeros(20)}, "increasing"),
        ({"y": normal((20, 2))}, r"y\[None\]"),
        ({"y": normal((1, 20, 2)) * [1, np.nan]}, "x1 has 0"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        discover(**{"y": normal((1, 20, 2)), "times": np.arange(20)} | options)


class Spring(nn.Module):
    def __init__(self, start):
        super().__init__()
        self.stiffness, self.correction = 1.0, torch.full((5,), start, dtype=torch.float64)

    def forward(self, s):
        position, speed = s.unbind(-1)
        terms = [position**0, speed, position**2, position * speed, position**3]
        force = torch.stack(terms, -1) @ self.correction - self.stiffness * position
        return torch.stack([speed, force], -1)


@pytest.mark.parametrize(("start", "noise"), [(0.0, 0.05), (0.1, None)])
def test_a_penalty_selects_the_entries_of_a_correction_to_known_physics(start, noise):
    clean = solved(lambda s, _: [s[1], -1.3 * s[0] - 0.2 * s[1] - 0.5 * s[0] ** 3], [2, 0])
    flow = dynamics.ODEFlow(Spring(start), 0.1, method="rk4", steps=1)
    unknowns = {"rhs.stiffness": None, "rhs.correction": ts.Unknown(penalty=penalties.L0(10.0))}
    analysis = FourDVar(flow, noise=noise, parameters=unknowns)(clean + 0.05 * normal((1, 150, 2)))
    found, std = (v["rhs.correction"][0] for v in (analysis.parameters, analysis.parameter_std))
    assert ((found - torch.tensor([0, -0.2, 0, 0, -0.5])).abs() <= 3 * std).all()
    assert found.nonzero().flatten().tolist() == [1, 4]
    assert analysis.parameters["rhs.stiffness"].item() == pytest.approx(1.3, abs=0.04)
