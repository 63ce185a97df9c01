import numpy as np
import torch

from torchsparse import plot
from torchsparse.assimilation import FourDVar


def test_the_band_and_the_jump_are_drawn_where_they_are():
    y = torch.tensor([1.0, 1.0, 1.0, 1.0, 5.0, 5.0, 5.0, 5.0])[None]
    analysis = FourDVar(torch.nn.Identity(), noise=0.2, jumps=True)(y)
    ax = plot.state(analysis, times=np.arange(2000, 2008), observed=y, level=0.95)
    band, jump = ax.collections
    heights = band.get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([heights.min(), heights.max()], [0.804, 5.196], atol=1e-3)
    np.testing.assert_allclose(jump.get_segments(), [[[2004, 1], [2004, 5]]], atol=1e-3)


def test_residuals_are_the_standardised_innovations_with_outliers_marked():
    y = torch.randn(1, 30, dtype=torch.float64)
    y[0, 20] = 40
    ax = plot.residuals(FourDVar(torch.nn.Identity(), noise=1.0, outliers=True)(y))
    expected = (y[0, :20] - (y.sum() - 40) / 29) / (1 - 1 / 29) ** 0.5
    torch.testing.assert_close(
        torch.tensor(ax.lines[0].get_ydata()[:20]), expected, atol=1e-4, rtol=0
    )
    assert ax.collections[-1].get_segments()[0][0, 0] == 20
