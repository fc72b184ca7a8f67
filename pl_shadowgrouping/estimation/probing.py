"""The weights of a linear function that can only be called, such as a QNode's post-processing.

One call for each input would cost inputs × outputs. But most outputs depend on few inputs, so
blocks of inputs are halved until each is one input, and blocks that share no output share a call.
An output that merely repeats one input, as most do, is known by its value after the first call.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..support.bits import Array


def sparse_weights(function: Callable[[Array], Array], inputs: int) -> sparse.csr_array:
    """Return the (outputs, inputs) matrix of a real linear function, which gives 0 for 0."""
    places = np.arange(inputs)
    # Uneven sizes, so that the weights within a block do not cancel.
    sizes = np.random.default_rng(1).uniform(1, 2, inputs)
    effects = function(sizes)
    shape, by_size = (len(effects), inputs), np.argsort(sizes)
    nearest = by_size[np.searchsorted(sizes[by_size], effects).clip(max=inputs - 1)]
    is_copy = sizes[nearest] == effects
    copies = np.flatnonzero(is_copy)
    copied = sparse.csr_array((np.ones(len(copies)), (copies, nearest[copies])), shape)
    outputs = np.flatnonzero((effects != 0) & ~is_copy)
    blocks, effects = np.zeros_like(outputs), effects[outputs] / sizes[0]
    for level in reversed(range((inputs - 1).bit_length())):
        # Pair p says that outputs[p] depends on the inputs i with i >> (level + 1) == blocks[p].
        colours = _colours(outputs, blocks, inputs)
        probe = sizes if level else np.ones(inputs)
        halves = np.zeros((2, len(outputs)))
        for colour in np.unique(colours[blocks]):
            pairs, chosen = colours[blocks] == colour, colours[places >> (level + 1)] == colour
            for half in range(2):
                point = np.where(chosen & ((places >> level) % 2 == half), probe, 0)
                halves[half, pairs] = function(point)[outputs[pairs]]
        sides, kept = np.nonzero(halves)
        outputs, blocks, effects = outputs[kept], 2 * blocks[kept] + sides, halves[sides, kept]
    is_input = blocks < inputs  # else the function is not linear, as the caller's check will show
    entries = (outputs[is_input], blocks[is_input])
    return copied + sparse.csr_array((effects[is_input], entries), shape)


def _colours(outputs: Array, blocks: Array, size: int) -> Array:
    """Colour the blocks greedily, so that no output has two of one colour. The unused get −1."""
    colours = np.full(max(size, blocks.max(initial=0) + 1), -1)
    served: dict[int, list[int]] = defaultdict(list)
    for output, block in zip(outputs.tolist(), blocks.tolist(), strict=True):
        served[block].append(output)
    taken: dict[int, int] = defaultdict(int)  # for each output, its colours as bits
    for block, own in served.items():
        used = 0
        for output in own:
            used |= taken[output]
        lowest_free = ~used & (used + 1)
        colours[block] = lowest_free.bit_length() - 1
        for output in own:
            taken[output] |= lowest_free
    return colours
