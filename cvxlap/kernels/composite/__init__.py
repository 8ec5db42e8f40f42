"""The array form of CVXPY blocks, and what every kernel that reads it shares."""
