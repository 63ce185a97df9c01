"""Products with a model's Jacobian, and what it takes to run a model again."""
