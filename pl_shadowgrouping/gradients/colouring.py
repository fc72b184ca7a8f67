"""Few groups of gates, within each of which no two cones share a term."""

import random
from collections.abc import Sequence

_WORK = 10**6  # tests of one cone against one group
_MAX_PASSES = 400


def disjoint_groups(cones: Sequence[int]) -> list[list[int]]:
    """Colour the conflict graph by Culberson's iterated greedy, from two starts."""
    widest = sorted(range(len(cones)), key=lambda k: -cones[k].bit_count())
    groups = min((_first_fit(cones, order) for order in (range(len(cones)), widest)), key=len)
    rng = random.Random(0)
    for step in range(min(_MAX_PASSES, _WORK // (len(cones) * len(groups)))):
        if len(groups) == len(cones):
            break
        # Taken group by group, in any order, the gates never need more groups.
        if step % 2:
            rng.shuffle(groups)
        groups = _first_fit(cones, [gate for group in reversed(groups) for gate in group])
    return sorted(map(sorted, groups))


def _first_fit(cones: Sequence[int], order: Sequence[int]) -> list[list[int]]:
    groups: list[list[int]] = []
    taken: list[int] = []
    for gate in order:
        cone = cones[gate]
        place = next((k for k, terms in enumerate(taken) if not terms & cone), len(groups))
        if place == len(groups):
            groups.append([])
            taken.append(0)
        groups[place].append(gate)
        taken[place] |= cone
    return groups
