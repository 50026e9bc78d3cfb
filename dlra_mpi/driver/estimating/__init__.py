"""`estimate`: its settings, its rounds of work, its storing and resuming, and its answers."""
