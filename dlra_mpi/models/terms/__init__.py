"""The terms of f dt + b dW. `protocol.py` is all that the other layers know of them."""
