"""The kernel for any block, on general cone solvers.

Each of these wraps the next: `kernel`, `balanced` (a cone's entries against one another), `normalized` (each
node's units), `attempts` (solvers in turn, with their answers verified), and `solvers`.
"""
