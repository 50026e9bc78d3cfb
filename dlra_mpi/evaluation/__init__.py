"""Evaluate the increment f dt + b ΔW of a step, and the expectations that the step needs.

There are three ways to do so, called paths, each in a subpackage: `thin` for affine terms,
`sampled` for nonlinear terms that can be fitted from a sample, and `tiled` for any model.
"""
