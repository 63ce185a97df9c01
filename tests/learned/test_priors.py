"""The shipped priors, on photographs that they were not trained on."""

import math
from functools import cache
from pathlib import Path

import pytest
import torch
import yaml
from skimage import data, restoration
from torch import nn
from torch.distributions import StudentT
from torch.testing import assert_close

import torchsparse as ts
from torchsparse import learned, losses, penalties, solvers
from torchsparse import operators as ops
from torchsparse.learned.priors import WEIGHTS

NAMES = ["denoiser", "ridge"]
X = torch.from_numpy(data.page()[8:48, 20:56] / 255).float()[None]
TAPS = torch.tensor([1.0, 4, 6, 4, 1]) / 16
BLUR = ops.Blur(torch.outer(TAPS, TAPS), "reflect")
prior = cache(learned.pretrained)


def psnr(estimate, truth=X):
    return float(-10 * (estimate - truth).abs().square().mean().log10())


def noisy(clean, noise):
    return clean + noise * torch.randn_like(clean)


def restored(name, operator, y, **options):
    solver = solvers.PlugAndPlay() if name == "denoiser" else solvers.LBFGS(tol=1e-2)
    return solver(ts.Problem(operator, y, prior(name), **options)).x


@pytest.mark.parametrize("name", NAMES)
def test_the_weights_are_small_and_from_a_whole_run_of_their_config(name):
    file = WEIGHTS / f"{name}.ckpt"
    stored = torch.load(file, weights_only=True)
    config = Path(__file__).parents[2] / "lightning_configs" / f"{name}.yaml"
    config = yaml.safe_load(config.read_text("utf-8"))
    sizes, epochs = config["data"]["init_args"], config["trainer"]["max_epochs"]
    assert stored["config"] == config
    assert stored["steps"] == epochs * math.ceil(sizes["train_size"] / sizes["batch_size"])
    assert file.stat().st_size < 1e6


@pytest.mark.parametrize("name", NAMES)
def test_it_denoises_better_than_any_total_variation(name):
    y = noisy(X, 0.1)
    tv = (restoration.denoise_tv_chambolle(y[0].numpy(), w / 100) for w in range(2, 12))
    result = ts.solve(ts.Problem(nn.Identity(), y, prior(name), noise=0.1))
    assert result.converged.all()
    assert psnr(result.x) > max(psnr(torch.from_numpy(z)) for z in tv) + 0.5


@pytest.mark.parametrize("name", NAMES)
def test_units_gain_and_other_items_change_nothing(name):
    y = noisy(BLUR(X), 0.02)
    alone = restored(name, BLUR, y, noise=0.02)
    assert psnr(alone) > psnr(y) + 2
    louder, noise = ops.Blur(50 * BLUR.kernel, "reflect"), torch.tensor([1e3, 1.0]).view(2, 1, 1)
    both = restored(name, louder, torch.cat([5e4 * (y + 3), 50 * y]), noise=noise)
    assert_close(both[0] / 1e3 - 3, alone[0], atol=0.01, rtol=0)
    assert_close(both[1], alone[0], atol=0.01, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_extreme_units_fit_single_precision(name):
    y, units = noisy(BLUR(X), 0.02), torch.tensor([1.0, 1e-7, 1e10]).view(3, 1, 1)
    found = restored(name, BLUR, units * y, noise=0.02 * units) / units
    assert_close(found, found[:1].expand_as(found), atol=0.01, rtol=0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["colour", "channels last", "complex", "strip"])
def test_any_kind_of_image_is_denoised(name, kind):
    colour = torch.from_numpy(data.immunohistochemistry()[:17, :19] / 255).float()[None]
    x = {
        "colour": colour.movedim(3, 1),
        "channels last": colour,
        "complex": X[:, :20, :20] * torch.exp(1j * torch.linspace(0, 1, 20)),
        "strip": colour[:, :3, :, 0],
    }[kind]
    y = noisy(x, 0.1)
    assert psnr(restored(name, nn.Identity(), y, noise=0.1), x) > psnr(y, x) + 2


def test_a_denoisers_fixed_point_on_complex_data_is_its_own_output():
    y = noisy(X * (1 + 1j), 0.1)
    found = solvers.PlugAndPlay(tol=1e-3)(
        ts.Problem(nn.Identity(), y, prior("denoiser"), noise=0.1)
    )
    assert_close(found.x, prior("denoiser").network(y, 0.1 / 2**0.5), atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("case", ["huber", "student", "poisson", "saturated"])
def test_any_loss_model_and_bounds_serve(name, case):
    operator, y = nn.Identity(), noisy(X, 0.05)
    baseline, spoiled = psnr(y), y + (torch.rand_like(y) < 0.01)
    if case == "huber":
        y, options = spoiled, {"loss": losses.Huber(1.5), "noise": 0.05}
    elif case == "student":
        y, options = spoiled, {"loss": losses.Likelihood(lambda p: StudentT(4.0, p, 0.05))}
    elif case == "poisson":
        y, operator = torch.poisson(50 * X), ops.Mask(50 * torch.ones(1, 1))
        baseline, options = psnr(y / 50), {"loss": losses.Poisson(), "shape": X.shape[1:]}
    else:
        operator = ops.Saturation(0.5)
        y, options = noisy(operator(X), 0.025), {"noise": 0.025}
        baseline = psnr((0.5 * y / (1 - y)).clamp(0.01, 1))
    x = restored(name, operator, y, bounds=(0.01, 1), **options)
    assert 0.01 <= x.min() <= x.max() <= 1
    assert psnr(x) > baseline + 0.5


def test_any_function_is_a_denoiser_and_unrolled_admm_points_to_it():
    def tv(z, sigma):  # of a fixed length, since a stopping test would make it discontinuous
        found = restoration.denoise_tv_chambolle(z[0].numpy(), 0.7 * float(sigma), 0, 50)
        return torch.from_numpy(found)

    y, own = noisy(BLUR(X), 0.01), penalties.Denoiser(lambda z, sigma: tv(z, sigma)[None])
    assert psnr(ts.solve(ts.Problem(BLUR, y, own, noise=0.01, bounds=(0, 1))).x) > psnr(y) + 1
    with pytest.warns(UserWarning, match="PlugAndPlay"):
        learned.Unrolled(solvers.PrimalDual(), 3, prox=nn.Identity(), blend=1.0)


def test_what_a_denoiser_cannot_give_is_refused():
    problem = ts.Problem(BLUR, X, prior("denoiser"), noise=0.01)
    for call in (solvers.FISTA(), lambda problem: ts.posterior(problem, X)):
        with pytest.raises(ValueError, match="needs a penalty with a value"):
            call(problem)
    with pytest.raises(ValueError, match="noise="):
        ts.solve(problem.replace(noise=None))
    drifting = problem.replace(penalty=penalties.Denoiser(lambda z, sigma: z + torch.randn_like(z)))
    with pytest.warns(ts.ConvergenceWarning):
        assert not solvers.PlugAndPlay(max_iter=25)(drifting).converged.any()


def test_the_ridges_error_bars_are_those_of_its_hessian():
    y = noisy(X[:, 10:17, 10:17].double(), 0.05)
    ridge = learned.pretrained("ridge", level=0.05)
    result = ts.solve(problem := ts.Problem(nn.Identity(), y, ridge, noise=0.05))
    hessian = torch.autograd.functional.hessian(
        lambda z: ((z - y) / 0.05).square().sum() + ridge(z).sum(), result.x, vectorize=True
    )
    std = (2 * hessian.view(49, 49).inverse().diagonal()).sqrt()
    assert_close(ts.posterior(problem, result).std.flatten(), std, rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("unrolled", [False, True])
def test_gradients_for_fine_tuning_agree_with_differences(name, unrolled):
    x, tuned = X[:, 8:20, 8:20].double(), learned.pretrained(name, trainable=True).double()
    y = noisy(BLUR(x), 0.05).requires_grad_()
    if unrolled:
        solver = (
            solvers.PlugAndPlay(steps=2) if name == "denoiser" else solvers.FISTA(step_size=1e-4)
        )
        network = learned.Unrolled(solver, 3)
    else:
        network = learned.Implicit(solvers.PlugAndPlay(tol=1e-6) if name == "denoiser" else None)

    def error():
        return (network(ts.Problem(BLUR, y, tuned, noise=0.05)).x - x).square().sum()

    leaves = [y, next(tuned.parameters())]
    gradients, ends = torch.autograd.grad(error(), leaves), []
    with torch.no_grad():
        for step in (1e-4, -2e-4):
            for leaf, gradient in zip(leaves, gradients, strict=True):
                leaf += step * gradient / gradient.norm()
            ends.append(error())
    expected = float(sum(gradient.norm() for gradient in gradients))
    assert float(ends[0] - ends[1]) / 2e-4 == pytest.approx(expected, rel=0.02)
