import io

import numpy as np
import pytest
import torch

from torchsparse.homotopy import lasso_path, linf_l1_path
from torchsparse.plot.paths import path


def test_each_unknown_is_drawn_through_its_breakpoints():
    (found,) = lasso_path(torch.eye(3), torch.tensor([[3.0, -2.0, 0.0]]))
    ax = path(found, unit="$m$")
    first, second = ax.collections[0].get_segments()
    np.testing.assert_allclose(first, [[6, 0], [4, 1], [0, 3]])
    np.testing.assert_allclose(second, [[6, 0], [4, 0], [0, -2]])
    assert ax.xaxis_inverted()
    assert ax.get_ylabel() == r"x (\$m\$)"
    assert path(found, truth=torch.tensor([3.0, 0, 0]), mark=1.0, ax=ax) is ax
    assert ax.xaxis_inverted()


@pytest.mark.filterwarnings("error")
def test_a_path_of_zeros_and_wrong_arguments():
    paths = linf_l1_path(torch.eye(2), torch.zeros(1, 2))
    path(paths[0], truth=torch.zeros(2)).figure.savefig(io.BytesIO())
    with pytest.raises(TypeError, match=r"paths\[0\]"):
        path(paths)
    with pytest.raises(ValueError, match="truth must have shape"):
        path(paths[0], truth=torch.zeros(1, 2))


def test_no_true_coefficient_is_grey():
    truth = torch.arange(1.0, 13.0)
    drawn = path(lasso_path(torch.eye(12), truth[None])[0], truth=truth).collections[-1]
    assert np.ptp(drawn.get_colors()[:, :3], axis=1).min() > 0.1
