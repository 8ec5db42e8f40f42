"""Proximal operators of groups of blocks, on plain arrays."""
