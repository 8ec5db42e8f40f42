"""One solve: where the nodes lie, the sweeps, the log and the display."""
