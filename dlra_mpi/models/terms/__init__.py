"""The terms of a model, that is, the summands of f dt + b dW.

The time steps use them through the interface in `protocol.py`.
"""
