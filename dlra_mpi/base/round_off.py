"""Thresholds that tell round-off from signal. eps = 2.2e-16 is the precision of float64."""

# × the total variance. The eigenvalues of a Gramian that was summed over many particles are
# uncertain by some hundred eps of the largest.
GRAMIAN_ROUND_OFF = 1e-13
