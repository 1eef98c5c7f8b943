"""Pump curves at full speed. The affinity laws give every other speed."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal


@dataclass(frozen=True, slots=True)
class HeadPolynomial:
    """Lift in bar: a0·ω² + a1·q·ω − a2·q² (Mølgaard and Pétursson, eq. 2.20)."""

    a0: float
    a1: float
    a2: float
    form: Literal["polynomial"] = "polynomial"

    def lift(self, flow: float, speed: float = 1.0) -> float:
        return self.a0 * speed**2 + self.a1 * flow * speed - self.a2 * flow * abs(flow)


@dataclass(frozen=True, slots=True)
class HeadPoints:
    """Points (m³/h, m), read as EPANET does.

    One point, or three that begin at zero flow, define a power law. Others are joined by lines.
    """

    points: tuple[tuple[float, float], ...]
    form: Literal["points"] = "points"

    def power_law(self) -> tuple[float, float, float] | None:
        """The shut-off head a, and b and n of a − b·qⁿ."""
        points = self.points
        if len(points) == 1:
            flow, head = points[0]
            points = ((0.0, 1.33334 * head), (flow, head), (2 * flow, 0.0))
        if len(points) != 3 or points[0][0] != 0:
            return None
        (_, shut_off), (q1, h1), (q2, h2) = points
        exponent = math.log((shut_off - h2) / (shut_off - h1)) / math.log(q2 / q1)
        return shut_off, (shut_off - h1) / q1**exponent, exponent

    def head(self, flow: float) -> float:
        if law := self.power_law():
            return law[0] - law[1] * math.pow(max(flow, 0.0), law[2])
        pieces = list(pairwise(self.points))
        (q1, h1), (q2, h2) = next((p for p in pieces if flow <= p[1][0]), pieces[-1])
        return h1 + (h2 - h1) * (flow - q1) / (q2 - q1)


@dataclass(frozen=True, slots=True)
class ConstantPower:
    """Puts the same power into the water at every flow."""

    watts: float
    form: Literal["constant power"] = "constant power"


@dataclass(frozen=True, slots=True)
class PowerPolynomial:
    """Electrical power in W (Mølgaard and Pétursson, eq. 2.24).

    a0·ω³ + a1·q·ω² − a2·q²·ω + friction·ω² + standby
    """

    a0: float
    a1: float
    a2: float
    friction: float = 0.0
    standby: float = 0.0

    def watts(self, flow: float, speed: float) -> float:
        torque = self.a0 * speed**2 + self.a1 * flow * speed - self.a2 * flow**2
        return (torque + self.friction * speed) * speed + self.standby


HeadCurve = HeadPolynomial | HeadPoints | ConstantPower
