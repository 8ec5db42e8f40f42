"""What links the nodes beside the graph. Each kind is a function of a generator and a `Survey`."""
