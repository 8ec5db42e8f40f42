"""cvxlap beside the fastest single solve of the same model."""
