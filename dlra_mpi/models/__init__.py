"""The SDE to be solved: its drift, noise and initial state, and how its linear part is stepped."""
