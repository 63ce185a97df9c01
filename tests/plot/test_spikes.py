import io

import numpy as np
import pytest
import torch

from torchsparse import spikes
from torchsparse.datasets.spikes import fourier_spikes
from torchsparse.plot.spikes import (
    back_projection,
    localizations,
    spectrum,
    spike_estimate,
    trajectories,
)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_spike_pictures_render_in_any_dimension(dimension):
    data = fourier_spikes(2, 80, separation=0.25, dimension=dimension)
    operator, truth = spikes.Fourier(data.frequencies), data.positions[0]
    (found,) = spikes.ProjectedDescent(0.25, 2, record=True, tol=1e-2)(operator, data.y)
    z, axes = spikes.back_project(operator, data.y, 0.1)
    for ax in (
        spike_estimate(found, truth),
        back_projection(z[0], axes, truth),
        trajectories(found, truth, period=1),
    ):
        assert ax.get_xlabel()
        np.testing.assert_array_equal(ax.lines[-1].get_xdata(), truth[:, 0])
        ax.figure.savefig(io.BytesIO(), dpi=20)


def test_a_localisation_is_rendered_at_its_row_and_column():
    image = localizations(torch.tensor([[2.05, 15.05]]), (10, 20), 100).images[0]
    assert np.unravel_index(image.get_array().argmax(), (100, 200)) == (20, 150)
    assert list(image.get_extent()) == [0, 2, 1, 0]
    assert not localizations(torch.zeros(0, 2), (10, 20), 100).images[0].get_array().any()


def test_a_spectrum_shows_the_fit_in_the_order_of_its_samples():
    x = torch.linspace(1, 0, 40, dtype=torch.float64)
    lines, y = spikes.Lines(x, background=0), 2 + 0.5 ** (((x - 0.4) / 0.05) ** 2)
    (found,) = spikes.estimate(lines, y[None], separation=0.1)
    _, fit, background = (
        torch.as_tensor(line.get_ydata()) for line in spectrum(lines, y, found).lines
    )
    torch.testing.assert_close(fit, y.flip(0))
    torch.testing.assert_close(background, torch.full_like(y, 2))
