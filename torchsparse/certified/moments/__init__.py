"""Moment relaxations as semidefinite programs, and that of a convolution criterion."""
