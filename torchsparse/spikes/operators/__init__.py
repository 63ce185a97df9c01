"""The measurement models: what an atom is, and how it is evaluated."""
