"""Analysis of stored runs, from their factors. None of it needs an MPI library."""
