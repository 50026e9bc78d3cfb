"""Readers of users' input files. Nothing here communicates between MPI processes."""
