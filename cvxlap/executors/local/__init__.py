"""Executors whose kernels live in this process."""
