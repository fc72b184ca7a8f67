"""The twin's tuned numbers. Those of the shares decide its circuits, which checkpoints store."""

# Parts of an energy's budget, which minimise the variance on molecules.
TWIN_SHARE = 0.18
UNSELECTED_TWIN_SHARE = 0.28  # without a sector no shot is left out, so the twin's vary more
MORE_Z_SHARE = 0.1  # for the state's Z circuit, which alone measures the diagonal terms
CHECK_SHARE = 0.02  # for one unit of the circuits that look for coherent errors
CHECK_UNITS = 5  # two in X, one in Y, and two for the largest other terms
# Parts of each shifted circuit's budget. A gradient needs only F of the twin, and not its energy.
GRADIENT_TWIN_SHARE = 0.03
GRADIENT_CHECK_SHARE = 0.006
UNSHIFTED_SHARE = 0.01  # for the unshifted state in Z, which shows its distance from the twin
MOST_GRADIENT_PARTS = 16  # shifted circuits that give those parts; F is then known well enough
LEAST_SHOTS = 20  # of any circuit of the twin
VARIANCE_FACTOR = 1.6  # beyond 1/F², as measured on molecules

# Parts of δ. Whether the correction is made depends on the shots, so both values need their bound.
NUMERATOR_DELTA, FIDELITY_DELTA, UNCORRECTED_DELTA = 0.7, 0.1, 0.2

# When the correction is declined.
LEAST_FIDELITY = 0.25  # here the shots are already 16 times as many
LEAST_OVERLAP = 0.5  # below it, most of the state is not the one whose noise the twin shows
MOST_LEAK_GAP = 0.3  # of the greater leakage; the state's angles alone change it by less
MOST_COHERENT = 0.3  # of the twin's errors, and of the correction
MOST_DISTANCE = 0.5  # of 1 − F: a state this near the basis state suffers what the twin suffers
LEAST_COHERENT = 5e-4  # a chance that the twin's own tiny angles stay below
LEAST_CORRECTION = 2.0  # times its own error; a smaller one may move the value away from the truth

# The systematic error.
# Phase errors do not show on a basis state. They change what is left of a term by about this part
# of 1 − F.
UNSEEN_ERRORS = 0.25
LEAST_INFIDELITY = 1e-4  # five times what the tiny angles cost; below it the twin saw no noise
LEAST_ERROR = 0.05  # of the correction; where the parts above come out smaller, it is by chance
# The part of the state that is not the basis state suffers another error than the twin. On
# molecules the two differ by less than this part of the twin's.
UNLIKE_TWIN = 0.5

# Standard errors by which a check must fail, so that it speaks only of what the shots show.
LIKELY = 2.0
SURE_SHIFT = 3.5  # of the twin's other terms
SURE = 4.0  # where many patterns are tried, or a false alarm would blame the user's symmetry
COHERENT_PATTERNS = 32  # the commonest flips, in which a coherent error is looked for
