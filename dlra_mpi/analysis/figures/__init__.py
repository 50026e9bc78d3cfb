"""The figures of `dlra plot` and of the method `plot`.

Each kind of figure in `kinds.py` is made in two steps. All MPI processes gather its numbers into a
`Sheet`, and a process then draws that sheet with no further message.
"""
