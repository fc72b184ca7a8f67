"""ShadowGrouping for PennyLane: energies from few shots and few circuits, with error bars."""

from .backends.backend import Cost
from .calibration import calibrate
from .estimators import dry_run, estimate, estimate_gradient
from .minimize import minimize
from .minimum import Minimum, Round
from .plan import Plan, make_plan
from .readout.rates import Calibration
from .statistics.estimate import Estimate
from .support.checks import ShadowGroupingWarning
from .transform import shadow_grouping

__all__ = [
    "Calibration",
    "Cost",
    "Estimate",
    "Minimum",
    "Plan",
    "Round",
    "ShadowGroupingWarning",
    "calibrate",
    "dry_run",
    "estimate",
    "estimate_gradient",
    "make_plan",
    "minimize",
    "shadow_grouping",
]
