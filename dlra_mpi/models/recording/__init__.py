"""Find the terms of a plain NumPy drift, by calling it once on a stand-in that records.

A low-rank step is fast only if the drift is a sum of *terms*: entrywise functions between linear
maps. The result of each NumPy operation on the stand-in is kept as a `Value` (`values.py`),

    Σ (sparse matrix) · (base) + constant,

where a *base* is the state, the parameters, the result of a linear function such as an FFT, or an
entrywise *formula* (`formulas.py`). The formulas that the drift's result depends on are its terms.

    arrays.py       shapes, views and assignments
    operations.py   what each kind of operation does to values
    black_boxes.py  linear functions and tables, which are called as they are
    catalogue.py    the kind of each function; `composed.py` and `masked.py` reduce some to others
    stand_in.py     the object that the drift gets, which sends each NumPy function to its kind
    scope.py        a copy of the user's code in which `np.zeros` and the like return stand-ins
    program.py      a formula as a function that can be called
    recording.py    the call of the drift, and the terms that follow from its result

Whatever fits none of this raises an `Obstacle`. Nothing here communicates between MPI processes.
"""
