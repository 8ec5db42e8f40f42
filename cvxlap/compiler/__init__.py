"""From CVXPY models to kernels and back. Nothing else uses CVXPY's internals."""
