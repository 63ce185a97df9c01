"""The Lasserre hierarchy for problems written in sympy."""
