"""The pressure laws of the river pumping station (Bexell 2021). Both choose the speed."""

import math
from dataclasses import dataclass

from agents.control import pump_model
from agents.control.blocks import PI, LowPass, Persistence
from agents.control.settings import PressureLoop, SpeedLoop
from agents.control.signals import Limits, Situation

# The thesis gives the old controller's order of staging, but not these thresholds.
_START_ABOVE, _START_AFTER = 0.99, 20.0  # of the top speed, and s
_STOP_BELOW, _STOP_AFTER = 0.91, 60.0
_DERIVATIVE_FILTER = 5  # times quicker than the derivative time


def _in_speed(limits: Limits, shut_off: float) -> Limits:
    return Limits(*(math.sqrt(max(lift, 0.0) / shut_off) for lift in limits))


class OldStaging:
    """Section 2.2.1: one large pump always runs, and the small one is first on and first off."""

    def __init__(self, large: int, most_large: int, has_small: bool) -> None:
        self.large, self.small = min(large, most_large), has_small and large >= most_large
        self._most_large, self._has_small = most_large, has_small
        self._high, self._low = Persistence(), Persistence()

    def step(self, output: float, dt: float) -> None:
        if self._high.step(output > _START_ABOVE, dt) > _START_AFTER:
            self._high.elapsed = 0.0
            if self._has_small and not self.small:
                self.small = True
            else:
                self.large = min(self.large + 1, self._most_large)
        if self._low.step(output < _STOP_BELOW, dt) > _STOP_AFTER:
            self._low.elapsed = 0.0
            if self.small:
                self.small = False
            else:
                self.large = max(self.large - 1, 1)


class StationPID:
    """The old controller (eq. 5.1), on the raw pressure. Its gains are in speed per bar."""

    def __init__(self, loop: PressureLoop, speed: SpeedLoop) -> None:
        self._loop, self._speed = loop, speed
        self._pi = PI(loop.kp, loop.ki, loop.ki / loop.kp if loop.kp else loop.ka)
        self._slope = LowPass(max(loop.kd / (loop.kp or 1) / _DERIVATIVE_FILTER, 1e-9))
        self._pressure: float | None = None
        self._staging = OldStaging(1, 1, False)
        self.stages: tuple[int, bool] | None = None

    def take_over(self, lift: float, error: float, situation: Situation) -> None:
        self._pi.take_over(math.sqrt(max(lift, 0.0) / self._speed.curves.head[0]), error)
        self._pressure = None
        # The small pump stands where the set's last large pump would.
        count, has_small = self._speed.count, self._speed.has_assist
        running = situation.measurement.running or count
        self._staging = OldStaging(running, max(count - has_small, 1), has_small)

    def step(self, error: float, reach: Limits, situation: Situation, dt: float) -> float:
        shut_off, pressure = self._speed.curves.head[0], situation.reference - error
        rise = 0.0 if self._pressure is None else (pressure - self._pressure) / dt
        self._pressure = pressure
        damping = -self._loop.kd * self._slope.step(rise, dt)
        speed = self._pi.step(error, _in_speed(reach, shut_off), dt, damping)
        self._staging.step(speed / self._speed.max_speed, dt)
        self.stages = (self._staging.large, self._staging.small)
        return shut_off * speed * abs(speed)


@dataclass
class SecondOrderLowPass:
    """Eq. 5.2, as two first-order lags: the damping is at least 1."""

    frequency_hz: float
    damping: float

    def __post_init__(self) -> None:
        spread = self.damping + math.sqrt(self.damping**2 - 1)
        natural = 2 * math.pi * self.frequency_hz
        self.slow, self.fast = LowPass(spread / natural), LowPass(1 / (spread * natural))

    def step(self, signal: float, dt: float) -> float:
        return self.slow.step(self.fast.step(signal, dt), dt)


class StationPI:
    """The new controller: a PI behind a low-pass filter that hides the pipe's resonance.

    The PI is tuned to that filter by the modulus optimum (section 5.3), with its gain scheduled.
    Where the consumers' flow is metered, the speed also follows what the pump curve asks for it.
    """

    stages = None

    def __init__(self, loop: PressureLoop, speed: SpeedLoop) -> None:
        self._loop, self._curves = loop, speed.curves
        self._pi = PI(0.0, 0.0, 0.0)
        self._restart(0.0)

    def _restart(self, speed: float) -> None:
        shape = (self._loop.filter_hz, self._loop.filter_damping)
        self._pressures, self._speeds, self._flows = (SecondOrderLowPass(*shape) for _ in range(3))
        self._speed = self._pi.integral = speed
        self._for_demand: float | None = None

    def take_over(self, lift: float, error: float, situation: Situation) -> None:
        self._restart(math.sqrt(max(lift, 0.0) / self._curves.head[0]))

    def process_gain(self, speed: float, flow: float, running: int, pressure: float) -> float:
        """Eq. 5.7, in bar for the whole range of speed, with the consumers as one valve."""
        speed, each = max(speed, 0.1), flow / running
        droop = pump_model.lift_per_flow(self._curves, each, speed) / running
        relief = max(1 - droop * flow / (2 * max(pressure, 0.1)), 0.5)
        return pump_model.lift_per_speed(self._curves, each, speed) / relief

    def step(self, error: float, reach: Limits, situation: Situation, dt: float) -> float:
        measurement, shut_off = situation.measurement, self._curves.head[0]
        running = measurement.running or 1
        pressure = self._pressures.step(situation.reference - error, dt)
        flow = self._flows.step(situation.flow or 0.0, dt)
        gain = self.process_gain(self._speeds.step(self._speed, dt), flow, running, pressure)
        slow, fast = self._pressures.slow.time_constant, self._pressures.fast.time_constant
        pi = self._pi
        pi.kp = slow / (2 * gain * fast)
        pi.ki, pi.ka = pi.kp / slow, 1 / slow

        needed = None
        if measurement.demand is not None:
            each = measurement.demand / running
            needed = pump_model.speed_for(self._curves, each, self._loop.reference_bar)
            pi.integral += 0.0 if self._for_demand is None else needed - self._for_demand
        self._for_demand = needed

        limits = _in_speed(reach, shut_off)
        speed = pi.step(situation.reference - pressure, limits, dt)
        self._speed = limits.clip(speed)
        return shut_off * speed * abs(speed)
