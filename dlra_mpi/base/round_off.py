"""Relative thresholds that tell round-off from signal. The precision of float64 is eps = 2.2e-16.

Where round-off chooses a direction or takes a decision, the result would depend on the number of
MPI processes. So anything below the threshold that applies is treated as 0.
"""

ROUND_OFF = 1e-14  # of one product or factorisation of moderate size: some 50 eps
SUMMED_ROUND_OFF = 1e-13  # of a value that has gone through many steps, or through a long sum
# For a test that must not fire on round-off, where a missed signal of this size does no harm
SAFE_ROUND_OFF = 1e-12
SOLVER_ROUND_OFF = 1e-10  # of the solution of a linear system, which may come from an iteration
HALF_PRECISION = 1e-8  # about √eps (not float16): a value below it has lost half its digits
UNDERFLOW = 1e-300  # an absolute floor that keeps a divisor from being 0
