import pytest
import torch

from tests.synchronisation import count_synchronisations
from torchsparse.core.errors import ConvergenceWarning
from torchsparse.datasets.spikes import fourier_spikes
from torchsparse.spikes import Fourier, GaussianPSF, ProjectedDescent, match
from torchsparse.spikes.descent.alternation import line_search
from torchsparse.spikes.spike_set import SpikeSet, merge, spacings


def paper(**options):
    data = fourier_spikes(5, 120, separation=0.1, **options)
    return Fourier(data.frequencies), data


def test_projection_recovers_five_spikes_and_speeds_the_descent_up():
    operator, data = paper()
    (found,) = ProjectedDescent(0.1, 5, record=True)(operator, data.y)
    assert found.converged
    assert match(found.positions, data.positions[0], 1e-5).jaccard == 1
    with pytest.warns(ConvergenceWarning) as caught:
        (plain,) = ProjectedDescent(0.1, 5, project=False, max_iter=len(found.trajectory))(
            operator, data.y
        )
    assert caught[0].filename == __file__
    assert plain.residual > 100 * found.residual


@pytest.mark.parametrize(("kind", "scale"), [("real", 1e-6), ("complex", 1e6)])
def test_batch_equals_loop(kind, scale):
    operator, data = paper(batch=3, amplitudes=kind)
    y = scale * data.y
    y[1, ::5], y[2] = torch.nan, 0
    solver = ProjectedDescent(0.1, 5, amplitudes=kind)
    with torch.inference_mode(), torch.device("meta"):
        together = solver(operator, y)
    assert [len(found.positions) for found in together] == [5, 5, 0]
    for found, item in zip(together, y, strict=True):
        (alone,) = solver(operator, item[None])
        assert match(found.positions, alone.positions, 1e-6).jaccard == 1


def test_torus_and_image():
    positions, amplitudes = torch.tensor([[[0.999, 0.5], [0.4, 0.001]]]), torch.ones(1, 2)
    torus = Fourier.regular(8, 2)
    (found,) = ProjectedDescent(0.2, 2)(torus, torus(positions, amplitudes))
    assert match(found.positions, positions[0], 1e-4, period=1).jaccard == 1
    image, positions = GaussianPSF((16, 16), 1.0), 4 + 8 * positions
    (found,) = ProjectedDescent(3, 2, spacing=1)(image, image(positions, amplitudes) + 0.1)
    assert match(found.positions, positions[0], 1e-2).jaccard == 1


def test_one_synchronisation_per_iteration():
    operator, data = paper()
    seen = []
    with count_synchronisations() as counter:
        ProjectedDescent(0.1, 5, callback=lambda *_: seen.append(counter.count))(operator, data.y)
    assert torch.tensor(seen).diff().max() == 1


def test_line_search_is_exact_on_a_quadratic():
    curvature, x = torch.tensor([1.0, 9.0]), torch.ones(1, 2)

    def cost(point):
        return (curvature * point**2).sum(1)

    gradient = 2 * curvature * x
    point, *_ = line_search(cost, x, cost(x), gradient, torch.zeros(1))
    assert (gradient * 2 * curvature * point).sum().abs() < 1e-3


def test_merge_takes_the_barycentre_round_the_torus():
    cloud = SpikeSet(torch.tensor([[[0.99], [0.5], [0.03]]]), torch.tensor([[3.0, 1.0, -1.0]]))
    merged = merge(cloud, 0.1, 1.0)
    assert merged.amplitudes.tolist() == [[2.0, 1.0, 0.0]]
    assert merged.positions[0, 0].item() == pytest.approx(1.0)


def test_merge_separates_a_crowd_and_keeps_its_mass_and_centre():
    cloud = SpikeSet(torch.rand(3, 60, 2), torch.ones(3, 60))
    merged = merge(cloud, 0.2, None)
    assert spacings(merged, None).min() >= 0.2
    assert merged.amplitudes.sum(1).tolist() == [60] * 3
    moments = (merged.amplitudes[..., None] * merged.positions).sum(1)
    torch.testing.assert_close(moments, cloud.positions.sum(1))
