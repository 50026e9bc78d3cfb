"""The sampled path: fit low-rank factors to the nonlinear terms, from a sample of their values.

The step then goes on as for affine terms, on the thin path.
"""
