"""What an agent can work out from its own pump's curves. Flows are those of one pump."""

import math

from agents.control.settings import Curves


def lift(curves: Curves, flow: float, speed: float) -> float:
    a0, a1, a2 = curves.head
    n = curves.head_exponent
    friction = a2 * math.copysign(abs(flow) ** n, flow) * math.pow(max(speed, 1e-6), 2 - n)
    return a0 * speed**2 + a1 * flow * speed - friction


def lift_per_speed(curves: Curves, flow: float, speed: float) -> float:
    """∂lift/∂ω at constant flow."""
    a0, a1, a2 = curves.head
    n = curves.head_exponent
    friction = a2 * math.copysign(abs(flow) ** n, flow) * math.pow(max(speed, 1e-6), 1 - n)
    return 2 * a0 * speed + a1 * flow - (2 - n) * friction


def lift_per_flow(curves: Curves, flow: float, speed: float) -> float:
    """∂lift/∂q at constant speed."""
    _, a1, a2 = curves.head
    n = curves.head_exponent
    return a1 * speed - n * a2 * math.pow(max(abs(flow), 1e-9), n - 1) * math.pow(speed, 2 - n)


def speed_for(curves: Curves, flow: float, wanted: float) -> float:
    """The speed that gives this lift at this flow."""
    speed = 2.0
    for _ in range(30):
        step = (lift(curves, flow, speed) - wanted) / max(lift_per_speed(curves, flow, speed), 1e-9)
        speed = max(speed - step, speed / 4)
        if abs(step) < 1e-9:
            break
    return speed


def power(curves: Curves, flow: float, speed: float) -> float:
    assert curves.power is not None
    a0, a1, a2, friction, standby = curves.power
    return (a0 * speed**2 + a1 * flow * speed - a2 * flow**2 + friction * speed) * speed + standby


def power_slope(curves: Curves, flow: float, speed: float) -> float | None:
    """dP/du at constant flow, in W/bar: the true derivative of eq. 2.24 along eq. 2.20."""
    assert curves.power is not None
    a0, a1, a2, friction, _ = curves.power
    per_speed = lift_per_speed(curves, flow, speed)
    if per_speed <= 0:
        return None
    return (3 * a0 * speed**2 + 2 * (a1 * flow + friction) * speed - a2 * flow**2) / per_speed


def estimated_flow(
    curves: Curves, measured_lift: float, watts: float, speed: float
) -> float | None:
    """Mølgaard and Pétursson, eq. 5.7: the two curves, combined so that q² cancels."""
    assert curves.power is not None
    h0, h1, h2 = curves.head
    p0, p1, p2, friction, standby = curves.power
    sensitivity = (h2 * p1 - p2 * h1) * speed
    if sensitivity == 0 or curves.head_exponent != 2:
        return None
    torque = (watts - standby) / speed - friction * speed - p0 * speed**2
    return (h2 * torque - p2 * (measured_lift - h0 * speed**2)) / sensitivity
