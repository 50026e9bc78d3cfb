"""The tiled path: every particle is evaluated in full, a tile at a time."""
