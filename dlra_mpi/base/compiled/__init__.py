"""Kernels that numba compiles. Only `access.py` may be imported: it loads the rest when asked."""
