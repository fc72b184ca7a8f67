"""Mitiq's extrapolations, for an interpreter of their own, since Mitiq needs an older NumPy.

Reads JSON with `scales`, `asymptote` and rows of `energies`, and writes each method's estimates.
"""

import json
import sys
import warnings


def main():
    from mitiq.zne.inference import ExpFactory, RichardsonFactory

    warnings.simplefilter("ignore")
    answers = []
    for case in json.load(sys.stdin):
        scales, limit, rows = case["scales"], case["asymptote"], case["energies"]
        answers.append(
            {
                "exponential": [ExpFactory.extrapolate(scales, row, limit) for row in rows],
                "Richardson": [RichardsonFactory.extrapolate(scales, row) for row in rows],
            }
        )
    json.dump(answers, sys.stdout, default=float)


if __name__ == "__main__":
    main()
