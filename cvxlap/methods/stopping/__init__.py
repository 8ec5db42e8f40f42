"""When MM or the splitting may stop, and with which claim."""
