"""The lowest layer of the package, which imports from no other layer.

The modules directly in this folder are serial. The MPI code is in `parallel`, linear algebra in
`algebra`, numba kernels in `compiled`, and the classes that hold the particles are in `state`.
"""
