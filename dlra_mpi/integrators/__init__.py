"""The integrator layer: formulations, schemes, truncation and the first state."""
