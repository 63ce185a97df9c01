import math
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.synchronisation import count_synchronisations
from torchsparse.core.errors import BlowUpError
from torchsparse.core.trial import trial_points
from torchsparse.dynamics import SQG

DOUBLE = torch.float64
SIZE, N = (3.0, 5.0), 1.7
# Dense transforms, FFTs in cache, and FFTs of large fields; odd sizes and multiples of three.
SHAPES = [(9, 14), (12, 51), (129, 130)]


def flow(shape, **settings):
    return SQG(shape, **{"dt": 0.002, "steps": 2, "size": SIZE, "stratification": N} | settings)


def noise(*shape):
    return torch.randn(*shape, dtype=DOUBLE)


def wave(shape, my, mx):
    """The phase of a mode on the grid, with its wavenumbers."""
    y, x = (torch.arange(n, dtype=DOUBLE) * size / n for n, size in zip(shape, SIZE, strict=True))
    ky, kx = 2 * math.pi * my / SIZE[0], 2 * math.pi * mx / SIZE[1]
    return (ky * y[:, None] + kx * x)[None], ky, kx


def textbook(model, b):
    """Inviscid RK4 on the grid, with full complex FFTs."""
    my, mx = (torch.fft.fftfreq(n, 1 / n, dtype=DOUBLE).round() for n in model.shape)
    kept = (3 * my[:, None].abs() < len(my)) & (3 * mx.abs() < len(mx))
    ky, kx = 2 * math.pi * my[:, None] / SIZE[0], 2 * math.pi * mx / SIZE[1]

    def rate(b):
        spectrum = torch.fft.fft2(b) * kept
        psi = spectrum / (N * torch.hypot(ky, kx).clamp_min(1e-9))
        parts = -ky * psi, kx * psi, kx * spectrum, ky * spectrum
        u, v, b_x, b_y = (torch.fft.ifft2(1j * part).real for part in parts)
        return -torch.fft.ifft2(torch.fft.fft2(u * b_x + v * b_y) * kept).real

    for _ in range(model.steps):
        k1 = rate(b)
        k2 = rate(b + model.dt / 2 * k1)
        k3 = rate(b + model.dt / 2 * k2)
        b = b + model.dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(b + model.dt * k3))
    return b


def close(a, b, tolerance=1e-11):
    assert a.shape == b.shape
    assert (a - b).norm() <= tolerance * b.norm()


@pytest.mark.parametrize("shape", SHAPES)
def test_value_and_gradient_match_a_textbook_implementation(shape):
    model, b, w = flow(shape), noise(2, *shape).requires_grad_(), noise(2, *shape)
    ours, theirs = model(b), textbook(model, b)
    close(ours - b, theirs - b)
    close(*(torch.autograd.grad(value, b, w)[0] - w for value in (ours, theirs)))


@pytest.mark.parametrize("shape", SHAPES[:2])
def test_two_waves_interact_as_the_equations_say(shape):
    (p, py, px), (q, qy, qx) = wave(shape, 1, 2), wave(shape, -1, 1)
    a_p, a_q = 1 / (N * math.hypot(py, px)), 1 / (N * math.hypot(qy, qx))
    model, b = flow(shape), p.cos() + q.cos()
    close(model.streamfunction(b + 3), a_p * p.cos() + a_q * q.cos())
    u, v = model.velocity(b)
    close(u, a_p * py * p.sin() + a_q * qy * q.sin())
    close(v, -a_p * px * p.sin() - a_q * qx * q.sin())
    close(model.tendency(b), (px * qy - py * qx) * (a_q - a_p) * p.sin() * q.sin())


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_waves_of_one_length_only_decay_on_either_side_of_the_cut(shape, order):
    (p, ky, kx), (q, *_), (fine, fy, fx) = (wave(shape, *m) for m in [(1, 2), (-1, 2), (4, 1)])
    viscosity = 1 / (fy**2 + fx**2) ** order
    model = flow(shape, dt=0.1, steps=5, viscosity=viscosity, viscosity_order=order)
    coarse, rate = p.cos() + 0.5 * q.sin(), viscosity * (ky**2 + kx**2) ** order
    b = 2 + coarse + fine.cos()
    close(model(b), 2 + coarse * math.exp(-rate / 2) + fine.cos() * math.exp(-1 / 2))
    close(model.tendency(b), -rate * coarse - fine.cos(), 1e-6)


@pytest.mark.parametrize("shape", SHAPES[:2])
def test_both_invariants_are_kept_while_the_field_changes(shape):
    model, b = flow(shape, dt=0.004, steps=150), noise(1, *shape)
    end = model(b)
    assert (end - b).norm() > 0.05 * b.norm()
    close(end.square().sum(), b.square().sum(), 1e-9)
    close((model.streamfunction(end) * end).sum(), (model.streamfunction(b) * b).sum(), 1e-9)


@pytest.mark.parametrize("viscosity", [0, 1e-3])
def test_convergence_is_of_fourth_order(viscosity):
    b = noise(1, 12, 16)
    ends = [flow((12, 16), dt=1 / n, steps=n, viscosity=viscosity)(b) for n in (16, 32, 256)]
    assert 14 < (ends[0] - ends[2]).norm() / (ends[1] - ends[2]).norm() < 18


@pytest.mark.parametrize("shape", [(7, 8), (4, 50)])
@pytest.mark.parametrize("memory", [0, 30_000, 1e9])
def test_derivatives_match_finite_differences(shape, memory):
    model = flow(shape, dt=0.03, viscosity=1e-5, memory=memory)
    b = noise(2, *shape).requires_grad_()
    assert gradcheck(model, b, fast_mode=True, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(model, b, fast_mode=True, check_fwd_over_rev=True)


@pytest.mark.parametrize(
    ("shape", "directions", "settings"),
    [
        ((9, 14), 1, {}),
        ((9, 14), 20, {"dt": 0.05}),
        ((16, 7), 20, {"dt": 0.05, "viscosity": 1e-4, "memory": 200_000}),
        ((36, 40), 9, {"viscosity": 1e-5}),
        ((12, 51), 9, {"memory": 0}),
        ((129, 130), 2, {"memory": 3e7}),
    ],
)
def test_linearization_matches_autograd(shape, directions, settings):
    model, b, many = flow(shape, **settings), noise(2, *shape), noise(2, directions, *shape)
    last = many[:, -1]
    value, pushed = torch.func.jvp(model, (b,), (last,))
    (pulled,) = torch.func.vjp(model, b)[1](last)
    with torch.inference_mode():
        linear = model.linearize(b)
        close(linear.value, value)
        for ours in (linear.jvp(last), linear.jvp_many(many)[:, -1]):
            close(ours - last, pushed - last)
        for ours in (linear.vjp(last), linear.vjp_many(many)[:, -1]):
            close(ours - last, pulled - last)


@pytest.mark.parametrize("shape", SHAPES)
def test_batch_equals_loop_and_vmap(shape):
    model, b = flow(shape), noise(3, *shape)
    close(model(b), torch.cat([model(one) for one in b.split(1)]))
    close(model(b), torch.vmap(model)(b[:, None])[:, 0])


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_single_precision_at_any_scale(shape, scale):
    b = noise(1, *shape)
    value = flow(shape, dt=0.01 / scale)((scale * b).float())
    assert value.dtype == torch.float32
    close(value.double() / scale, flow(shape, dt=0.01)(b), 1e-6)


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize("level", [0.0, 290.1])
def test_a_uniform_field_stays(shape, level):
    b = torch.full((1, *shape), level)
    close(flow(shape, viscosity=1e-3)(b), b, 1e-6)


@pytest.mark.parametrize("shape", SHAPES[:2])
def test_constants_made_in_inference_mode_and_off_the_default_device(shape):
    model, b = flow(shape, dt=0.00123, viscosity=1e-4).float(), noise(1, *shape)
    with torch.device("meta"):
        with torch.inference_mode():
            first = model(b)
            model.linearize(b).matrix()
        value = model(b.requires_grad_())
        (gradient,) = torch.autograd.grad(value.sin().sum(), b, create_graph=True)
        (gradient * model.tendency(b) * model.velocity(b)[0]).sum().backward()
    close(value, first)
    close(pickle.loads(pickle.dumps(model))(b), first)


@pytest.mark.parametrize(("dt", "steps"), [(2.0, 40), (6.0, 2), (50.0, 3)])
def test_a_blow_up_names_the_step_the_cfl_number_and_a_dt_that_works(dt, steps):
    b = noise(2, 16, 16) * torch.tensor([1e-3, 1])[:, None, None]
    with pytest.raises(BlowUpError, match=r"step \d+ of .* item 1: the CFL number") as error:
        flow((16, 16), dt=dt, steps=steps)(b)
    advice = re.search(r"dt=(\S+) with steps=(\d+)", str(error.value))
    shorter, more = float(advice[1]), int(advice[2])
    assert shorter * more == pytest.approx(dt * steps, rel=1e-5)
    close(flow((16, 16), dt=shorter, steps=more)(b).norm(), b.norm(), 1e-2)


@pytest.mark.parametrize("shape", SHAPES[:2])
def test_on_trial_one_item_blows_up_alone_without_synchronisation(shape):
    model, b = flow(shape, steps=5), noise(2, *shape) * torch.tensor([1, 1e9])[:, None, None]
    with torch.no_grad(), trial_points(), count_synchronisations() as counter:
        value, matrix = model(b), model.linearize(b).vjp_many(noise(2, 20, *shape))
    assert counter.count == 0
    close(value[:1], model(b[:1]))
    assert matrix[0].isfinite().all()
    assert not value[1].isfinite().any()


def test_a_subclass_is_linearized_with_its_own_equations():
    class Forced(SQG):
        def forward(self, b):
            return super().forward(b) + b.square()

    model, b = Forced((8, 8), dt=0.1), noise(1, 8, 8)
    with torch.no_grad():
        close(model.linearize(b).jvp(b), torch.func.jvp(model, (b,), (b,))[1])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: SQG(16, dt=0.1), ValueError, r"\(ny, nx\)"),
        (lambda: SQG((8, 8), dt=0), ValueError, "dt"),
        (lambda: SQG((8, 8), dt=0.1, size=1.0), ValueError, "length_y"),
        (lambda: SQG((8, 8), dt=0.1, viscosity=-1), ValueError, "viscosity"),
        (lambda: SQG((8, 8), dt=torch.ones(1, requires_grad=True)), TypeError, "trained"),
        (lambda: flow((99, 99), steps=10**9).linearize(noise(1, 99, 99)), ValueError, "GB"),
        (lambda: flow((8, 8))(noise(8, 8)), ValueError, r"b\[None\]"),
        (lambda: flow((8, 8))(noise(0, 8, 8)), ValueError, "empty"),
        (lambda: flow((8, 8))(noise(1, 8, 8).long()), TypeError, "float32"),
        (lambda: flow((8, 8))(noise(1, 8, 8).numpy()), TypeError, "as_tensor"),
        (lambda: flow((8, 8))(noise(1, 8, 8) * math.nan), ValueError, "NaN"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_work_buffers_carry_nothing_between_runs_or_threads(shape):
    model, fields = flow(shape), noise(4, 2, *shape)
    with torch.inference_mode(), trial_points():
        model(fields[0] * math.nan)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(model, fields))
    for b, threaded in zip(fields, together, strict=True):
        close(model(b), textbook(model, b))
        close(threaded, model(b))
