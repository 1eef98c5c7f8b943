"""The penalty term: how a pump tells the lead that it is near a limit.

Both optimisers use the derivative of eq. 4.14 (Mølgaard and Pétursson), with the limits moved
inwards. `thesis` moves them by a thin margin and lets κ push back. `auto` moves them by a wide
band and fixes 2κ at 1 W/bar², so the lead can read off how much room the pump has left.
"""

import math

from agents.control.settings import Optimizer
from agents.control.signals import Limits

_BAND = 0.25  # of the pump's span
_MAX_PENALTY = 1e5  # W (section 5.2.3)


def thesis_penalty(lift: float, limits: Limits, optimizer: Optimizer) -> float:
    inner = Limits(limits.low + optimizer.margin_bar, limits.high - optimizer.margin_bar)
    deepest = math.sqrt(_MAX_PENALTY / optimizer.kappa)
    return 2 * optimizer.kappa * Limits(-deepest, deepest).clip(lift - inner.clip(lift))


def room_penalty(room_down: float, room_up: float, span: float) -> float:
    """Rooms are in bar, and negative past the limit. The tighter of the two speaks."""
    depth = max(_BAND * span - min(room_down, room_up), 0.0)
    return -depth if room_down < room_up else depth


def rooms(penalty: float, span: float) -> tuple[float, float]:
    """The least room, down and up, that a `room_penalty` stands for."""
    return _BAND * span + min(penalty, 0.0), _BAND * span - max(penalty, 0.0)
