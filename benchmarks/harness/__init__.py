"""Timing, judging and reporting; it knows no particular model."""
