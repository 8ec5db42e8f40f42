"""Finds the blocks and the links of a model, cuts the two apart, and scales them."""
