"""ADMM for blocks that are tied by more than the squared cost."""
