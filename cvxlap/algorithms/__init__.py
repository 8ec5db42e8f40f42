"""Iterations that know the blocks only through one call: a sweep of proximal operators."""
