"""Newton's method on all blocks and their ties together, whose pace does not depend on the data's units."""
