import io

import numpy as np
import pytest
import torch

from torchsparse.plot.canvas import new_figure
from torchsparse.plot.signals import signal_fit, spike_train


def test_draws_on_the_axes_given_and_keeps_units_as_text():
    figure = new_figure()
    top, bottom = figure.subplots(2)
    x = torch.tensor([[0.0, -0.5, 0.0, 1.0]], requires_grad=True)
    assert signal_fit([0.1, np.nan, 0.3, 0.2], x, unit=r"$\oops$", ax=top) is top
    assert spike_train(x, truth=[0, 0, 1, 0], ax=bottom) is bottom
    drawn = {line.get_label(): line.get_xydata().tolist() for line in bottom.lines}
    assert drawn["estimate"] == [[1, -0.5], [3, 1]]
    assert drawn["truth"] == [[2, 1]]
    figure.savefig(io.BytesIO(), format="png")


def test_refuses_a_batch_and_unequal_lengths():
    with pytest.raises(ValueError, match=r"x\[0\]"):
        spike_train(torch.zeros(2, 5))
    with pytest.raises(ValueError, match="3 samples"):
        signal_fit(np.zeros(4), np.zeros(3))
