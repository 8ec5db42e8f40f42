"""The operator L, and what the algorithms need of it.

The vector x of all entries is node-major, and each block is flattened column-major.
"""
