"""The model in plain CVXPY, and the single solve that `check` compares with."""
