"""The compiled pivots. Importing a module here imports Numba."""
