"""The base layer. Its own modules are serial; MPI is in `parallel`, and the state in `state`."""
