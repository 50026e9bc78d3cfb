"""The lowest layer of the package, which imports from no other layer.

The modules in this folder are serial. The MPI code is in `parallel`, and the classes that hold the
particles are in `state`.
"""
