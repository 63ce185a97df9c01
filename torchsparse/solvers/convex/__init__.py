"""Duality, and the methods that need a convex problem."""
