"""The compiled loops of localisation. Importing one of these modules imports Numba."""
