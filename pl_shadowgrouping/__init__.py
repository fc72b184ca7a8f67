"""ShadowGrouping for PennyLane: energies from few shots and few circuits, with error bars."""

from .backends.backend import Cost
from .calibration import calibrate
from .estimators import Estimator, dry_run, estimate, estimate_gradient
from .make_plan import make_plan
from .minimize import minimize
from .minimum import Minimum, Round
from .plan import Plan
from .readout.rates import Calibration
from .statistics.estimate import Estimate
from .support.checks import ShadowGroupingWarning
from .transform import shadow_grouping

__version__ = "1.3.0"

__all__ = [
    "Calibration",
    "Cost",
    "Estimate",
    "Estimator",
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
