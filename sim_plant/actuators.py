"""Drives and valve motors: they obey late, and only so fast."""

import math
from collections import deque

from topology.links import Pump, Valve
from topology.schedule import TIME_TOLERANCE


def _towards(value: float, target: float, reach: float) -> float:
    return target if abs(target - value) <= reach else value + math.copysign(reach, target - value)


class PumpDrive:
    def __init__(self, pump: Pump) -> None:
        self.pump = pump
        self.setting = self.target = pump.setting
        self.running = pump.count
        self._on_the_way: deque[tuple[float, float, int]] = deque()

    def command(self, time: float, setting: float, running: int) -> None:
        order = (time + self.pump.dead_time, max(setting, 0.0), min(running, self.pump.count))
        self._on_the_way.append(order)

    def step(self, time: float, dt: float, flow: float) -> bool:
        """Move over the step that begins at `time`. Returns whether anything changed."""
        before = (self.setting, self.running)
        while self._on_the_way and self._on_the_way[0][0] <= time + TIME_TOLERANCE:
            _, self.target, self.running = self._on_the_way.popleft()
        target = self.target if self.pump.max_power is None else self._within_power_cap(flow)
        self.setting = _towards(self.setting, target, (self.pump.slew_rate or math.inf) * dt)
        return (self.setting, self.running) != before

    def _within_power_cap(self, flow: float) -> float:
        curve, cap = self.pump.power_curve, self.pump.max_power
        if curve is None or cap is None or not self.running:
            return self.target
        each = flow / self.running
        if curve.watts(each, self.target) <= cap:
            return self.target
        low, high = 0.0, self.target
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if curve.watts(each, middle) < cap else (low, middle)
        return low


class ValveMotor:
    def __init__(self, valve: Valve) -> None:
        self.valve = valve
        self.opening = valve.opening.at(0)
        self.ordered: float | None = None  # takes the place of the schedule

    def step(self, time: float, dt: float) -> bool:
        """Move over the step that ends at `time`. Returns whether anything changed."""
        target = self.valve.opening.at(time) if self.ordered is None else self.ordered
        if target == self.opening:
            return False
        stroke = self.valve.stroke_time
        self.opening = _towards(self.opening, target, dt / stroke if stroke else math.inf)
        return True
