import torch

import torchsparse as ts


def test_each_item_is_drawn_to_its_own_end():
    history = torch.tensor([[4.0, 2.0, 2.0], [9.0, 3.0, 1.0]])
    status = (ts.Status.CONVERGED, ts.Status.MAX_ITER)
    result = ts.Result(history, history[:, -1], status, torch.tensor([1, 2]), history)
    ax = ts.plot.convergence(result, label="$a")
    assert [line.get_ydata().tolist() for line in ax.lines] == [[4, 2], [9, 3, 1]]
    assert [line.get_marker() for line in ax.lines] == ["o", "x"]
    assert ts.plot.convergence(result, ax=ax) is ax
    ax.figure.draw_without_rendering()
