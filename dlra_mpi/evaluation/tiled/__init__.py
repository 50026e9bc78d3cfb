"""The tiled path: evaluate every particle at all points, in blocks (tiles) that fit the cache."""
