"""Tracing one module leaves the cached constants of later ones alone."""

import contextlib

import pytest
import torch
from scipy.fft import idct

from torchsparse import dynamics
from torchsparse import operators as ops


# No other test uses these sizes, so the export is the first to ask for their constants.
@pytest.mark.parametrize("size", [37, 1237], ids=["matrix", "fft"])
def test_a_dct_is_right_in_an_export_and_after_it(size):
    x = torch.randn(2, size, dtype=torch.float64)
    exported = torch.export.export(ops.DCT(size), (x,)).module()
    expected = torch.from_numpy(idct(x.numpy(), norm="ortho"))
    for module in (ops.DCT(size), exported):
        assert type(module(x)) is torch.Tensor
        torch.testing.assert_close(module(x), expected)


def test_sqg_is_right_after_an_export():
    flow, b = dynamics.SQG((5, 7), dt=0.013), torch.randn(1, 5, 7)
    with contextlib.suppress(RuntimeError):  # its check for a blow-up reads a value
        torch.export.export(flow, (b,))
    assert type(flow(b)) is torch.Tensor
    torch.testing.assert_close(flow(b), flow(b.double()).float())
