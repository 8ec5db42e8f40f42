"""Many CVXPY models tied together by a graph, solved block by block."""
