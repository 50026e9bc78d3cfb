"""The driver of a run: its settings, checks, time loop, stopping, progress bar and result."""
