"""Numbers that are tuned for speed or memory. None of them changes what a run approximates.

A tile is a block of particles, or of unknowns, that one pass works on at a time. Sizes count
float64 numbers.
"""

L2_TILE = 1 << 15  # 256 kB: a tile and the temporaries of a NumPy expression stay in the L2 cache
LARGE_TILE = 1 << 22  # 32 MB, for a copy or a read, where only the memory has to be bounded
SOLVE_TILE = 1 << 18  # 2 MB of right-hand sides, which share each read of the factors
PASS_TILE = 1 << 16  # of the tiled path, which holds few temporaries
# In a narrower tile the products with U run at the speed of memory, which is worse than leaving the
# cache. So the tiled path takes this many particles, up to a tile of the second size (64 MB).
NARROWEST_PASS, LARGEST_PASS_TILE = 32, 1 << 23
NARROWEST_FIT = 128  # particles in a call of the user's function; fewer are mostly overhead
SHORTEST_ROW = 512  # of a tile that is cut along the unknowns; shorter ones are mostly overhead

# The thin path is quicker than the tiled one up to so many factors, and so many more for each row
# of the basis.
THIN_FACTORS, THIN_FACTORS_PER_RANK = 128, 4
LARGEST_FACTOR_SHARE = 1 / 8  # × d; beside a fit, more affine factors would rival X in size

# The model of a step's time by which `evaluation = "auto"` chooses, in nanoseconds on one core.
# Only the ratios matter. The tiled path pays for each entry of X, and again for each row of U.
ENTRY, ENTRY_PER_RANK = 6, 0.35
# A fit has an overhead, and searches all particles for the extreme ones.
FIT, GUARD_PARTICLE = 3e6, 700
# For each pair of the fit's sample it pays once, for each point, and for each particle.
FIT_PAIR, FIT_POINT, FIT_PARTICLE = 1e3, 1.5, 0.8
