import torch

from torchsparse.core.numerics.batch import median


def test_the_median_is_that_of_torch():
    x, mask = torch.randn(40, 6, 3), torch.rand(40, 6, 1) < 0.5
    x[0, :4], x[1, 0], mask[:2], mask[2] = torch.inf, torch.nan, True, False
    expected = x.where(mask, torch.nan).nanmedian(1, keepdim=True).values
    torch.testing.assert_close(median(x, mask, 1), expected, atol=0, rtol=0, equal_nan=True)
