import math

import pytest
import torch
from scipy.optimize import linear_sum_assignment

from torchsparse.spikes import Fourier, cramer_rao, match


@pytest.mark.parametrize("sizes", [(30, 40), (40, 25), (0, 3), (3, 0), (0, 0)])
def test_match_agrees_with_a_dense_assignment(sizes):
    found, truth = (torch.rand(n, 2, dtype=torch.float64) for n in sizes)
    gaps = torch.cdist(found, truth)
    best = gaps[linear_sum_assignment(gaps.where(gaps <= 0.15, 1e3))]
    pairing = match(found, truth, 0.15)
    assert len(pairing.pairs) == (best <= 0.15).sum()
    assert pairing.distances.sum().item() == pytest.approx(best[best <= 0.15].sum().item())


def test_scores_pool_and_wrap():
    one = match(torch.tensor([[-1e-20], [0.5]]), torch.tensor([[0.98]]), 0.05, period=1)
    two = match(torch.tensor([[0.25]]), torch.tensor([[0.7], [0.25], [0.9]]), 0.05)
    pooled = one + two
    assert (pooled.jaccard, pooled.precision, pooled.recall) == (2 / 5, 2 / 3, 2 / 4)
    assert pooled.pairs.tolist() == [[0, 0], [2, 2]]
    assert pooled.error == pytest.approx(0.02 / math.sqrt(2), rel=1e-4)


def test_cramer_rao_of_one_spike_is_the_closed_form():
    operator = Fourier.regular(7)
    bound = cramer_rao(operator, torch.full((1, 1, 1), 0.3), torch.full((1, 1), 2.0), 0.1)
    expected = 0.1 / (2 * (2 * operator.frequencies.square().sum()).sqrt())
    assert bound.item() == pytest.approx(expected.item(), rel=1e-4)
