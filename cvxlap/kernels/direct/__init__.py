"""Kernels that need no iteration of their own: closed forms, and the user's own operator."""
