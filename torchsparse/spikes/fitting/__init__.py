"""Least squares for a given set of spikes: the misfit and its normal equations."""
