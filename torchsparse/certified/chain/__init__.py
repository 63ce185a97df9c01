"""Dynamic programming along a signal: over intervals for short filters, over segments for AR(1)."""

from torchsparse.certified.chain.solver import MOST_TAPS, Chain

__all__ = ["MOST_TAPS", "Chain"]
