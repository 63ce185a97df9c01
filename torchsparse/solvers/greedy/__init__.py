"""Pursuits, which grow a support."""
