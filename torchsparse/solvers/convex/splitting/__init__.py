"""Primal-dual splitting, for total variation and other penalties of a transform."""
