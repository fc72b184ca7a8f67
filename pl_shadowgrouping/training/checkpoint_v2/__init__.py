"""The training rules of release 1.2.0, which only replay the runs that its checkpoints hold.

A checkpoint of version 2 knows a circuit by a hash alone. The one way to find a run's circuits
again is to take the same steps. So no number in this folder may change, and nothing else should
build on it. Later checkpoints store their points and plans, and need none of it.
"""

from .replay import ReplayedRun, replay

__all__ = ["ReplayedRun", "replay"]
