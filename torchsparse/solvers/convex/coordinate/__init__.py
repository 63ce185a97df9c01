"""Least squares with an ℓ1 or ℓ2 penalty and bounds, by compiled loops on the CPU."""
