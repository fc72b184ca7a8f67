"""`Estimate.fidelity` for a call that runs several states."""

import numpy as np

from ..estimation.combination import Combination
from ..support.bits import Array


def arranged_fidelities(combination: Combination, fidelities: Array) -> object:
    """Put the outputs' fidelities into the user's structure. A complex value gets the lesser."""
    if combination.is_complex is None:
        return combination.arranged(fidelities)
    sizes = np.where(combination.is_complex, 2, 1)
    arranged = combination.arrange(np.minimum.reduceat(fidelities, np.cumsum(sizes) - sizes))
    return arranged.item() if isinstance(arranged, np.floating) else arranged
