"""The thin path: the increment is a product of thin factors, and X is never formed."""
