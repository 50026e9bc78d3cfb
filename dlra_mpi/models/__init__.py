"""The model layer: the SDE, its drift, noise and start, and the linear time rules."""
