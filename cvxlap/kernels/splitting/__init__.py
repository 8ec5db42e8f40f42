"""Any sum of functions, by alternating between a linear solve and each function's own prox."""
