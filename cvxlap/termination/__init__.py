"""Checks what a method claims, on the model as it was read, and sets the status."""
