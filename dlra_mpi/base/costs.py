"""Numbers that are tuned for speed or memory. None of them changes what a run approximates.

A tile is a block of particles, or of unknowns, that one pass works on at a time. Sizes count
float64 numbers.
"""

L2_TILE = 1 << 15  # 256 kB: a tile and the temporaries of a NumPy expression stay in the L2 cache
LARGE_TILE = 1 << 22  # 32 MB, for a copy or a read, where only the memory has to be bounded
SHORTEST_ROW = 512  # of a tile that is cut along the unknowns; shorter ones are mostly overhead
