"""The array form of a convex model, and its rewritings: folded, split, and as cones."""
