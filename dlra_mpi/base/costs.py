"""Numbers that are tuned for speed or memory. None of them changes what a run approximates.

The ensemble is X = UᵀY, with a row for each of d unknowns and a column for each particle. A tile is
a block of particles, or of unknowns, that is worked on at a time. Tile sizes count float64 numbers.

A step evaluates its increment by one of three paths. The tiled path forms X, tile by tile. The thin
path, for affine models, writes the increment as a sum of a few outer products (factors). The
sampled path fits such factors to a nonlinear model, from a few particles and grid points.
"""

L2_TILE = 1 << 15  # 256 kB: a tile and the temporaries of a NumPy expression stay in the L2 cache
LARGE_TILE = 1 << 22  # 32 MB, for a copy or a read, where only the memory has to be bounded
SOLVE_TILE = 1 << 18  # 2 MB of right-hand sides, which share each read of the factorised matrix
PASS_TILE = 1 << 16  # 512 kB, for the tiled path, which holds few temporaries
# In a narrower tile the products with U run at the speed of memory, which is worse than leaving the
# cache. So the tiled path takes at least NARROWEST_PASS particles, as far as they fit in 64 MB.
NARROWEST_PASS, LARGEST_PASS_TILE = 32, 1 << 23
QUICK_PRODUCT = 128  # with this many particles, a product with a tall matrix is near full speed
NARROWEST_FIT = 256  # least particles in a fit's call of the model; fewer are mostly overhead
SHORTEST_ROW = 512  # least unknowns in a tile of unknowns; fewer are mostly overhead

# The thin path is quicker than the tiled one up to THIN_FACTORS factors, plus
# THIN_FACTORS_PER_RANK for each row of U.
THIN_FACTORS, THIN_FACTORS_PER_RANK = 128, 4
# The sampled path also accepts up to this × d factors from affine terms; more would rival X in size
LARGEST_FACTOR_SHARE = 1 / 8

# The model of a step's time by which `evaluation = "auto"` chooses, in nanoseconds on one core.
# Only the ratios matter. The tiled path pays for each entry of X, plus a cost per row of U.
ENTRY, ENTRY_PER_RANK = 6, 0.35
PROBE_POINT = 3  # the tiled path also grows its basis, at this cost per unknown and pair of rows
# A fit has a fixed overhead, which keeps the smallest problems on the tiled path, and a cost per
# particle to find the extreme ones.
FIT, GUARD_PARTICLE = 1e6, 150
# For each pair of sampled particles, a fit pays a fixed cost, a cost per grid point, and a cost per
# particle of the ensemble.
FIT_PAIR, FIT_POINT, FIT_PARTICLE = 400, 0.3, 0.1
# To record an operation of a plain drift has a fixed cost, and one for each unknown.
RECORDING, RECORDING_ENTRY = 3e5, 40
COMPARISON = 5e5  # of a recording with its drift, in every sampled step
