"""Statistics, comparisons, reports and figures of runs.

They are computed from the low-rank factors of the ensemble, and need no MPI library.
"""
