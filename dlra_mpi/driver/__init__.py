"""The time loop: settings, schedule, stopping, progress and the result."""
