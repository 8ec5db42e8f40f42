"""The methods that solve a whole model."""
