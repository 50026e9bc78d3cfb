"""The sampled path: fit thin factors to the nonlinear terms, then take the thin path."""
