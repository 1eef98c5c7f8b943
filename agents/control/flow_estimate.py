"""A pump's flow, from its meter or from its lift, power and speed, and whether to trust it."""

import math

from agents.control import pump_model
from agents.control.blocks import LowPass, Persistence
from agents.control.settings import Curves, SpeedLoop
from agents.control.signals import Measurement

_TRANSIENT = 0.05  # of the speed: how far it may be from its own filtered value
_NEAR_CAP = 0.98
_DISAGREEMENT = 0.1  # of the shut-off lift at the present speed
_SENSOR_ERROR = 0.005  # of the shut-off lift at full speed
_ALARM_AFTER = 5  # filter time constants


class FlowEstimator:
    """All signals pass the same filter, so that they stay on the pump's curves together."""

    def __init__(self, loop: SpeedLoop) -> None:
        self._loop = loop
        self._filters = [LowPass(loop.filter_s) for _ in range(4)]
        self._disagreeing = Persistence()
        self._running = 0
        self.speed = 0.0  # filtered
        self.alarm: str | None = None

    def step(self, measurement: Measurement, speed: float, running: int, dt: float) -> float | None:
        """The flow of the whole set, or None. `speed` stands in where none is measured."""
        loop, (speeds, lifts, powers, flows) = self._loop, self._filters
        if running != self._running:
            self._running, powers.value = running, None
        speed = speed if measurement.speed is None else measurement.speed
        self.speed = speeds.step(speed, dt)
        lift, power, metered = (
            None if reading is None else block.step(reading, dt)
            for block, reading in (
                (lifts, measurement.lift),
                (powers, measurement.power),
                (flows, measurement.flow),
            )
        )
        if metered is not None or not running:
            self.alarm = None
            return metered if running else 0.0
        if lift is None or power is None or loop.curves.power is None:
            self.alarm = "no flow meter, and no flow estimate"
            return None

        each = (power - (loop.count - running) * loop.curves.power[4]) / running
        if (
            self.speed < loop.min_estimate_speed
            or abs(speed - self.speed) > _TRANSIENT * self.speed
            or each > _NEAR_CAP * (loop.max_power_w or math.inf)
        ):
            return None
        flow = pump_model.estimated_flow(loop.curves, lift, each, self.speed)
        disagrees = flow is None or _disagrees(loop.curves, flow, lift, self.speed)
        lasting = self._disagreeing.step(disagrees, dt) > _ALARM_AFTER * loop.filter_s
        self.alarm = "the pump does not follow its curves" if lasting else None
        return None if flow is None or disagrees else flow * running


def _disagrees(curves: Curves, flow: float, lift: float, speed: float) -> bool:
    allowed = curves.head[0] * (_DISAGREEMENT * speed**2 + _SENSOR_ERROR)
    return abs(pump_model.lift(curves, flow, speed) - lift) > allowed
