import pytest
import torch
from torch import nn

from tests.synchronisation import count_synchronisations
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.datasets.spikes import fourier_spikes
from torchsparse.spikes import Fourier, GaussianPSF, Kernel, cramer_rao, estimate, match
from torchsparse.spikes.search import refinement

pytestmark = pytest.mark.filterwarnings("error")
DOUBLE = torch.float64


def small(**options):
    data = fourier_spikes(6, 150, separation=0.1, **options)
    return Fourier(data.frequencies), data


def assert_found(found, positions, amplitudes, tol=1e-9, period=None):
    pairing = match(found.positions, positions, tol, period=period)
    assert found.converged
    assert pairing.jaccard == 1
    mine, true = pairing.pairs.unbind(1)
    torch.testing.assert_close(found.amplitudes[mine], amplitudes[true], rtol=100 * tol, atol=0)


@pytest.mark.parametrize("measurements", [2000, 500])
def test_standard_experiment(measurements):
    data = fourier_spikes(100, measurements)
    (found,) = estimate(Fourier(data.frequencies), data.y, separation=0.01)
    assert_found(found, data.positions[0], data.amplitudes[0])


@pytest.mark.parametrize("kind", ["positive", "real", "complex"])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_any_dimension_and_kind_of_amplitude(dimension, kind):
    operator, data = small(dimension=dimension, amplitudes=kind, batch=2)
    for item, found in enumerate(estimate(operator, data.y, separation=0.1)):
        assert_found(found, data.positions[item], data.amplitudes[item])


@pytest.mark.parametrize("scale", [1e-20, 1e-6, 1e6, 1e20])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-5), (DOUBLE, 1e-9)])
def test_any_scale_and_precision(scale, dtype, tol):
    operator, data = small(dtype=dtype)
    (found,) = estimate(operator, scale * data.y, separation=0.1)
    assert found.positions.dtype == dtype
    assert_found(found, data.positions[0], scale * data.amplitudes[0], tol)


def test_a_distant_domain_in_other_units():
    _, data = small()
    operator, positions = Fourier(data.frequencies * 1e3), data.positions * 1e-3 + 5
    y = operator(positions, data.amplitudes)
    (found,) = estimate(operator, y, separation=1e-4, domain=[(5, 5.001)] * 2)
    assert_found(found, positions[0], data.amplitudes[0])


@pytest.mark.parametrize("phase", [0.0, 0.2, 1.5])
def test_one_sided_frequencies_do_not_pass_a_phase_off_as_a_shift(phase):
    operator = Fourier(Fourier.regular(40).frequencies[40:])
    positions = torch.tensor([[[0.2], [0.5], [0.9]]], dtype=DOUBLE)
    angles = phase * torch.tensor([[1.0, -1.0, 0.5]], dtype=DOUBLE)
    amplitudes = (1j * angles).exp() if phase else angles + 1
    (found,) = estimate(operator, operator(positions, amplitudes), separation=0.1)
    assert_found(found, positions[0], amplitudes[0])


def test_amplitudes_over_six_decades():
    operator, data = small()
    amplitudes = torch.logspace(0, -6, 6, dtype=DOUBLE)
    (found,) = estimate(operator, operator(data.positions, amplitudes[None]), separation=0.1)
    assert_found(found, data.positions[0], amplitudes, 1e-7)


def test_batch_equals_loop_with_missing_and_empty_items():
    operator, data = small(batch=4, snr=25)
    y = data.y.clone()
    y[1, ::3], y[2] = torch.nan, 0
    y[3] *= 1j
    together = estimate(operator, y, separation=0.1)
    assert [len(found.positions) for found in together] == [6, 6, 0, 6]
    for one, item in zip(together, y, strict=True):
        (alone,) = estimate(operator, item[None], separation=0.1)
        torch.testing.assert_close(one.positions, alone.positions)
        torch.testing.assert_close(one.amplitudes, alone.amplitudes)


def test_spikes_on_the_seam_of_the_torus():
    operator = Fourier.regular(12, 2, period=3.0)
    positions = torch.tensor([[[0.0, 1.5], [2.999, 0.001], [0.2, 2.9]]], dtype=DOUBLE)
    amplitudes = torch.tensor([[1.0, -2.0, 1.5]], dtype=DOUBLE)
    (found,) = estimate(operator, operator(positions, amplitudes), separation=0.2)
    assert_found(found, positions[0], amplitudes[0], period=3.0)


def test_a_pair_far_below_the_rayleigh_limit():
    operator = Fourier.regular(10)
    positions = torch.tensor([[[0.3], [0.31], [0.7]]], dtype=DOUBLE)
    amplitudes = torch.tensor([[1.0, 2.0, 1.5]], dtype=DOUBLE)
    (found,) = estimate(operator, operator(positions, amplitudes), separation=0.01)
    assert_found(found, positions[0], amplitudes[0])


def test_the_mirrored_noise_of_a_real_signal_adds_no_spike():
    operator = Fourier.regular(60)
    data = fourier_spikes(4, separation=0.1, frequencies=operator.frequencies, snr=15, batch=20)
    found = estimate(operator, (data.y + data.y.flip(1).conj()) / 2, separation=0.1)
    assert [len(item.positions) for item in found] == [4] * 20


@pytest.mark.parametrize(("shape", "separation"), [((20, 24), 1.0), ((50, 60), 4.0)])
def test_image_with_an_unknown_background(shape, separation):
    operator = GaussianPSF(shape, 1.2, background=1)
    positions = torch.tensor([[[5.2, 6.1], [5.7, 6.3 + separation], [0.3, 20.0]]], dtype=DOUBLE)
    amplitudes = torch.tensor([[100.0, 70.0, 120.0]], dtype=DOUBLE)
    background = 30 + 0.5 * torch.arange(shape[1], dtype=DOUBLE).expand(shape)
    (found,) = estimate(
        operator, operator(positions, amplitudes) + background, separation=separation
    )
    assert_found(found, positions[0], amplitudes[0], 1e-8)
    torch.testing.assert_close(found.background, background)


class Lorentzian(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("samples", torch.linspace(0, 1, 80, dtype=DOUBLE))

    def atoms(self, t):
        return 1 / (1 + ((self.samples - t) / 0.03) ** 2)

    def forward(self, positions, amplitudes):
        return (amplitudes[..., None] * self.atoms(positions)).sum(1)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_own_kernels_in_every_mode_and_on_the_inputs_device(mode):
    module = Lorentzian()
    positions = torch.tensor([[[0.2], [0.26], [0.8]]], dtype=DOUBLE)
    amplitudes = torch.tensor([[1.0, 2.0, -1.0]], dtype=DOUBLE)
    y = module(positions, amplitudes)
    for operator in (module, Kernel(module.atoms, [(0, 1)])):
        with mode(), torch.device("meta"):
            (found,) = estimate(operator, y, separation=0.03, domain=[(0, 1)])
        assert_found(found, positions[0], amplitudes[0])


@pytest.mark.parametrize("known", [False, True])
def test_error_meets_the_cramer_rao_bound(known):
    operator, data = small(batch=40, snr=20)
    with torch.device("meta"):
        found = estimate(operator, data.y, separation=0.1, noise=data.noise if known else None)
        bound = cramer_rao(operator, data.positions, data.amplitudes, data.noise)
    parts = [match(f.positions, t, 0.03) for f, t in zip(found, data.positions, strict=True)]
    pooled = sum(parts[1:], parts[0])
    assert pooled.jaccard == 1
    assert 0.85 < pooled.error / bound.square().sum(2).mean().sqrt() < 1.15
    assert sum(f.noise for f in found) == pytest.approx(data.noise.sum().item(), rel=0.03)


def test_noise_per_measurement_weights_the_fit():
    operator, data = small()
    noise = torch.where(torch.arange(150) % 2 == 0, 1e-6, 10.0)
    y = data.y + noise * torch.randn_like(data.y)
    (found,) = estimate(operator, y, separation=0.1, noise=noise)
    assert_found(found, data.positions[0], data.amplitudes[0], 1e-6)


@pytest.mark.parametrize(("snr", "known"), [(None, False), (None, True), (20, False), (20, True)])
def test_too_few_measurements_are_reported(snr, known):
    data = fourier_spikes(40, 60, separation=0.03, snr=snr)
    with pytest.warns(ConvergenceWarning, match="do not determine") as caught:
        (found,) = estimate(
            Fourier(data.frequencies), data.y, separation=0.03, noise=data.noise if known else None
        )
    assert caught[0].filename == __file__
    assert not found.converged
    assert len(found.positions) < 5


def test_an_understated_noise_level_brings_a_warning_and_no_false_spikes():
    data = fourier_spikes(10, 400, separation=0.04, snr=20)
    with pytest.warns(ConvergenceWarning):
        (found,) = estimate(
            Fourier(data.frequencies), data.y, separation=0.04, noise=data.noise / 3
        )
    assert match(found.positions, data.positions[0], 0.01).jaccard == 1


def test_pure_noise_of_known_level_holds_no_spike():
    operator, data = small(batch=10)
    found = estimate(operator, torch.randn_like(data.y), separation=0.1, noise=1.0)
    assert all(item.converged and len(item.positions) == 0 for item in found)


def test_no_data_and_too_few_rounds_are_reported():
    operator, data = small()
    with pytest.warns(ConvergenceWarning):
        assert not estimate(operator, data.y * torch.nan, separation=0.1)[0].converged
    y = operator(data.positions, torch.logspace(0, -5, 6)[None])
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert estimate(operator, y, separation=0.1, max_iter=1)[0].status == "max_iter"


def test_one_synchronisation_per_levenberg_marquardt_step(monkeypatch):
    seen, move = [], refinement._moved
    monkeypatch.setattr(refinement, "_moved", lambda *a: seen.append(counter.count) or move(*a))
    operator, data = small()
    with count_synchronisations() as counter:
        estimate(operator, data.y, separation=0.1)
    assert torch.tensor(seen).diff().median() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": torch.ones(150)}, r"y\[None\]"),
        ({"y": torch.full((1, 150), torch.inf)}, "Inf"),
        ({"separation": 0}, "separation"),
        ({"domain": [(0, 1)]}, "2 axes"),
        ({"domain": [(0, 1e9)] * 2}, "smaller domain"),
        ({"noise": torch.ones(7)}, "broadcast"),
        ({"noise": -torch.ones(150)}, "positive"),
        ({"amplitudes": "signed"}, "amplitudes"),
        ({"operator": Lorentzian()}, "domain is needed"),
    ],
)
def test_bad_arguments_are_named(options, message):
    operator, data = small()
    with pytest.raises(ValueError, match=message):
        estimate(**{"operator": operator, "y": data.y, "separation": 0.1} | options)
