"""Products and factorisations of a few long vectors that are distributed over MPI processes."""
