"""The search around a local solver: proposals of starts, between which the objective decides."""
