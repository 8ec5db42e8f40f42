"""The kernel for a low-rank block with one limit, which it moves into the objective."""
