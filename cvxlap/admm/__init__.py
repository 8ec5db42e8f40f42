"""ADMM on plain arrays: its step, its acceleration and its rule for `rho`. Blocks and ties both use it."""
