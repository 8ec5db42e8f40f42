"""The splitting method: ADMM between the blocks and their ties, which are majorized or solved."""
