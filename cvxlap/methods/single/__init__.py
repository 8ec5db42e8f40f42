"""The single solve: the whole model, as it has been read, on a library's solver."""
