"""The thin path: the increment is a low-rank product, and the d×M ensemble is never formed."""
