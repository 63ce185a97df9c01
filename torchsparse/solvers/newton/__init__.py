"""Gauss-Newton: the quadratic model, its linear solvers and the step control."""
