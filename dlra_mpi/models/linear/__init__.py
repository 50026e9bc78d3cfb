"""The linear part E dX = A X dt of an SDE: its linear solvers and its time-stepping rules."""
