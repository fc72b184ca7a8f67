"""ShadowGrouping for PennyLane: energies from few shots and few circuits, with error bars."""

from .estimators import estimate, estimate_gradient
from .plan import Plan, make_plan
from .statistics.estimate import Estimate
from .support.checks import ShadowGroupingWarning
from .transform import shadow_grouping

__all__ = [
    "Estimate",
    "Plan",
    "ShadowGroupingWarning",
    "estimate",
    "estimate_gradient",
    "make_plan",
    "shadow_grouping",
]
