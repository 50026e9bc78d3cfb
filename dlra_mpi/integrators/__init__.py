"""Time integration: the formulations, their schemes, truncation and the initial state."""
