"""What instruments make of the true values."""

import random
from dataclasses import dataclass

VACUUM = -1.0  # bar; a model can go lower, a gauge cannot


@dataclass(frozen=True)
class Noise:
    """Standard deviations of white noise."""

    pressure_bar: float = 0.0
    flow_m3h: float = 0.0
    power_w: float = 0.0
    level_m: float = 0.0


class Sensors:
    """The instruments at one pump. Each has its own random stream, whatever the others draw."""

    def __init__(self, noise: Noise, seed: int, name: str) -> None:
        self.noise = noise
        self._random = random.Random(f"{seed}/{name}")

    def read(self, value: float, deviation: float) -> float:
        return self._random.gauss(value, deviation) if deviation else value

    def pressure(self, value: float) -> float:
        return max(self.read(value, self.noise.pressure_bar), VACUUM)
