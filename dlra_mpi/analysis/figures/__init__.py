"""The figures of `dlra plot`. All MPI processes gather the data, and one process draws."""
