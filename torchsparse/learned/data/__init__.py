"""The Lightning data modules."""
