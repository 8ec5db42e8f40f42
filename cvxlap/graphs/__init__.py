"""Every form of graph, read into nodes and edges. `reading.py` lists the stages. No CVXPY."""
