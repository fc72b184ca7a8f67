"""What would a perfect device give? Each method of correcting gate noise has its own folder."""

from ..estimation.method import MeasuringMethod
from ..estimation.plain import PlainMethod
from .auto import AutoMethod
from .extrapolation.method import ExtrapolationMethod
from .twin.method import TwinMethod

_METHODS: dict[str, MeasuringMethod] = {
    "auto": AutoMethod(),
    "twin": TwinMethod(),
    "extrapolation": ExtrapolationMethod(),
}


def method_named(mitigation: object) -> MeasuringMethod:
    """Return the method that a value of `mitigation=` selects."""
    if mitigation is None:
        return PlainMethod()
    if not isinstance(mitigation, str) or mitigation not in _METHODS:
        names = ", ".join(map(repr, _METHODS))
        raise ValueError(f"mitigation={mitigation!r:.60} is unknown. Pass {names} or None.")
    return _METHODS[mitigation]
