import pytest
import torch

from torchsparse.datasets import sparse_sqg


def test_the_draws_follow_the_stated_law():
    data = sparse_sqg(200, 20, linear=True)
    assert ((data.x != 0).sum(1) == 20).all()
    assert data.x[data.x != 0].var().item() == pytest.approx(10, rel=0.1)
    assert (data.y - data.model(data.x)).var().item() == pytest.approx(1e-9, rel=0.1)
    assert data.y.shape == (200, 128)


def test_the_seed_alone_decides():
    first, again = sparse_sqg(2, seed=3), sparse_sqg(2, seed=3, dtype=torch.float32)
    torch.testing.assert_close(first.y.float(), again.y, atol=1e-4, rtol=0)
    assert not torch.equal(first.x, sparse_sqg(2, seed=4).x)
