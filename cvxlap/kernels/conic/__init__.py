"""General cone solvers, which the single solve calls too, and the kernel that gives them any block.

Each of these wraps the next: `kernel`, `balanced` (a cone's entries against one another), `normalized` (each
node's units), `attempts` (solvers in turn, with their answers verified), and `residents`
(the solver objects).
"""
