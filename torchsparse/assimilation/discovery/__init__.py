"""Sparse equations from a record: the smoother and its search, on the terms of a library."""
