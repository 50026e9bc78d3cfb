"""The linear part E dX = A X dt: its solvers, and its rules in time."""
