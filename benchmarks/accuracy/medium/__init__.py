"""Models of 50 to 2,000 nodes. cvxlap solves each in another wording than the one that it is judged in."""
