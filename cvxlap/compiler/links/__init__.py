"""Finds the blocks and the links of a model, and ties the two together."""
