"""How many pumps of a booster set run. They share one speed, and the cheapest number wins."""

import math

from agents.control import pump_model
from agents.control.blocks import Persistence
from agents.control.settings import Safety, SpeedLoop

_WORTH_A_SWITCH = 0.98  # of the present power
_SPEED_RESERVE = 0.98  # of the top speed: fewer pumps must not need more
_SETTLING = 5  # filter time constants for which the case for a switch must hold


class Staging:
    def __init__(self, loop: SpeedLoop, safety: Safety) -> None:
        self._loop = loop
        self._safety = safety
        self.running = loop.count
        self._since_start = self._since_stop = math.inf
        self._case = Persistence()

    def step(self, lift: float, flow: float | None, flat_out: bool, dt: float) -> int:
        loop, running = self._loop, self.running
        self._since_start += dt
        self._since_stop += dt
        wanted = min(running + 1, loop.count) if flat_out else running
        if flow is not None and not flat_out:
            cost = {n: self._cost(lift, flow, n) for n in range(1, loop.count + 1)}
            best = min(cost, key=cost.__getitem__)
            if cost[best] < _WORTH_A_SWITCH * cost[running]:
                wanted = running + (1 if best > running else -1)
        if self._case.step(wanted != running, dt) < (1 if flat_out else _SETTLING) * loop.filter_s:
            return running
        if wanted > running and self._since_stop >= self._safety.min_rest_s:
            self.running, self._since_start, self._case.elapsed = wanted, 0.0, 0.0
        elif wanted < running and self._since_start >= self._safety.min_run_s:
            self.running, self._since_stop, self._case.elapsed = wanted, 0.0, 0.0
        return self.running

    def _cost(self, lift: float, flow: float, count: int) -> float:
        loop = self._loop
        speed = max(pump_model.speed_for(loop.curves, flow / count, lift), loop.min_speed)
        if speed > loop.max_speed * (_SPEED_RESERVE if count < self.running else 1):
            return math.inf
        if loop.curves.power is None:
            return count  # with no power curve, the fewest that can do it
        watts = pump_model.power(loop.curves, flow / count, speed)
        if watts > (loop.max_power_w or math.inf):
            return math.inf
        return count * watts + (loop.count - count) * loop.curves.power[4]
