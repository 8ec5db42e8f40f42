"""What ties the blocks together: the graph's term, or links. It stays with the driver."""
