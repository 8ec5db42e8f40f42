"""Makes a model smaller and better scaled, and takes its solution back."""
