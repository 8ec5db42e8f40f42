"""The kinds of model. Each is a function of a generator and a suggested size, and returns a `Family`."""
