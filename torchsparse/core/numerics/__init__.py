"""Batched linear algebra and the small numerical rules that several packages share."""
