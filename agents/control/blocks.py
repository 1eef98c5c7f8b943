"""The small blocks that laws are made of."""

import math
from dataclasses import dataclass

from agents.control.signals import Limits


def towards(value: float, target: float, reach: float) -> float:
    return min(max(target, value - reach), value + reach)


@dataclass
class LowPass:
    """First order. It starts at its first input."""

    time_constant: float
    value: float | None = None

    def step(self, signal: float, dt: float) -> float:
        before = signal if self.value is None else self.value
        self.value = signal + (before - signal) * math.exp(-dt / self.time_constant)
        return self.value


@dataclass
class PI:
    """With back-calculation anti-windup (Mølgaard and Pétursson, eq. 4.2 and figure 5.2).

    Held at a limit, the unclipped output settles ki/ka times the error beyond it.
    """

    kp: float
    ki: float
    ka: float
    integral: float = 0.0

    def take_over(self, output: float, error: float, bias: float = 0.0) -> None:
        self.integral = output - bias - self.kp * error

    def step(self, error: float, limits: Limits, dt: float, bias: float = 0.0) -> float:
        """The output before it is clipped."""
        self.integral += self.ki * error * dt
        output = bias + self.integral + self.kp * error
        self.integral += min(self.ka * dt, 1.0) * (limits.clip(output) - output)
        return output


@dataclass
class Persistence:
    """How long a condition has held without a break."""

    elapsed: float = 0.0

    def step(self, condition: bool, dt: float) -> float:
        self.elapsed = self.elapsed + dt if condition else 0.0
        return self.elapsed
