"""Small states: multiple shooting on one smoother in covariance form."""
