import pytest
import torch

from torchsparse.datasets.linear import sparse_vectors


def test_the_benchmark_has_its_stated_statistics():
    data = sparse_vectors(200)
    assert data.matrix.shape == (250, 500)
    torch.testing.assert_close(data.matrix.norm(dim=0), torch.ones(500, dtype=torch.float64))
    assert (data.x != 0).double().mean() == pytest.approx(0.1, abs=0.003)
    assert data.x[data.x != 0].std() == pytest.approx(1, abs=0.03)
    assert data.problem().misfit(data.x).max() < 1e-20


def test_a_given_matrix_gets_new_vectors_and_noise():
    first = sparse_vectors(50, 20, 30)
    with torch.device("meta"):
        second = sparse_vectors(50, matrix=first.matrix, noise=0.1, seed=1)
    assert torch.equal(first.matrix, second.matrix)
    assert not torch.equal(first.x, second.x)
    assert (second.y - second.x @ first.matrix.T).std() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("bad", [{"density": 2}, {"rows": 0}, {"matrix": torch.ones(3)}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        sparse_vectors(**bad)
