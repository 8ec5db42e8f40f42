"""What ties the blocks together, as rows on all of `x`. It stays with the driver."""
