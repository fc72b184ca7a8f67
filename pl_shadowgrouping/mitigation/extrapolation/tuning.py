"""The tuned numbers of extrapolation.

They were chosen on exact density matrices of 6 qubits, for QAOA, layered rotations, Givens
rotations and Trotter steps, under Pauli, damping and coherent errors of 0.3% to 3% for each gate.
"""

# The pilot, which finds the rate of decay.
PILOT_SCALES = (1, 3)
PILOT_SHARE = 0.05  # of the shots; the error of the result is flat from 2% to 10%
MOST_PILOT_SHARE = 0.2  # a budget whose least pilot would take more goes without one
LEAST_PILOT_SHOTS = 100  # of one state at one scale; fewer show only a very strong decay
PILOT_STATES = 4  # of a gradient's shifted circuits, which all have the same gates

# The rate.
# Standard errors by which a decay must show. On a noiseless device the rate is then 0 in all but
# one run in 700, and at a rate of 0 the weights add up to 1.
SIGNIFICANT = 3.0
MOST_RATE = 3.0  # at which 5% of the signal is left at the device's own noise, and none at scale 3
# Each term is a sum over paths with different rates, which the terms' own rates do not show.
LEAST_SPREAD = 0.3  # of the rate
MOST_DOUBT = 0.5  # of a rate, where the terms are too near 0 to show one

# The scales. Wider ones magnify the shot noise less, and pay while the gates' noise is weak.
SCALES = ((1, 3, 5), (1, 3, 7), (1, 5, 9))
MOST_DECAY = 2.0  # rate · scale, beyond which only the first set is tried
# Of the shots, for a scale that the polynomial leaves out. With these it shows a bias of three
# standard errors, and it raises them by 5%.
LEAST_SHARE = 0.1
# A coherent error often acts with the square of the scale, which a line makes worse. These are the
# second differences to allow for: of a spread that no decay explains, and of any spread.
COHERENT_CURVATURE = 0.25  # as if all of it were such an error
LEAST_CURVATURE = 0.003  # this decides only where the shot noise is a hundredth of the bias

# The systematic error. With these it covers the bias in nine cases of ten.
ORDER_MARGIN = 1.5  # on the estimate of the polynomial's next order
# A fold adds the noise of a gate and of its inverse alike, but the circuit has only the gate's. No
# order removes the difference. It is this part of the noise that the common rate does not explain,
# and at worst all of it, which the warning allows for.
UNAMPLIFIED = 0.15
LEAST_CORRECTION = 2.0  # times the systematic error, below which the value may have got worse
RESOLVED = 2.0  # standard errors, beyond which a difference between scales counts as bias
