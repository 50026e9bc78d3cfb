"""Kernels that numba compiles.

Code outside this folder may import only `access.py`, which loads the kernels when they are first
needed.
"""
