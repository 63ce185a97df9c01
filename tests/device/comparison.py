"""Runs a job on the CPU and on the stand-in, and compares what it gives."""

import torch
from torch.utils import _pytree as pytree

from tests.device.standin import DEVICE


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def assert_agree(found, expected, tol=1e-4):
    """Tensors are on the stand-in and within `tol` of their largest entry; the rest is equal."""
    for ours, theirs in zip(*map(pytree.tree_leaves, (found, expected)), strict=True):
        if not isinstance(theirs, torch.Tensor):
            assert ours == theirs
            continue
        assert ours.device == DEVICE
        sizes = (1.0 * theirs.detach()).abs().nan_to_num(0, 0, 0).flatten().tolist()
        room = tol * max(sizes, default=0)
        torch.testing.assert_close(ours.cpu(), theirs, atol=room, rtol=0, equal_nan=True)
