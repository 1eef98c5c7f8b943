"""What passes between the blocks of a pump's controller."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

Mode = Literal["waiting", "auto", "hold", "fallback", "manual", "off", "shadow", "cut-out"]
WATT_PER_BAR_M3H = 1e5 / 3600


@dataclass(slots=True)
class Measurement:
    """In bar, m³/h, W and m. None stands for a reading that is missing or not believed."""

    pressures: Mapping[str, float] = field(default_factory=dict)
    lift: float | None = None
    suction: float | None = None
    flow: float | None = None
    power: float | None = None
    speed: float | None = None
    running: int | None = None
    level: float | None = None

    @property
    def discharge(self) -> float | None:
        return None if self.lift is None or self.suction is None else self.suction + self.lift


class Limits(NamedTuple):
    low: float
    high: float

    def clip(self, value: float) -> float:
        return max(min(value, self.high), self.low)

    def around(self, value: float, reach: float) -> "Limits":
        return Limits(self.clip(value - reach), self.clip(value + reach))


class Terms(NamedTuple):
    """The two terms of a pump's derivative, in W/bar."""

    power: float | None
    penalty: float


@dataclass(slots=True)
class News:
    """The last good word from another agent, and how old it is in s."""

    age: float = 0.0
    terms: Terms | None = None
    setpoint: float | None = None
    failed: bool = False  # it has since said that it is in its fallback


@dataclass(slots=True)
class Situation:
    """All that a role decides from."""

    measurement: Measurement
    error: float | None  # reference less pressure at the worst critical point; None if unknown
    limits: Limits  # of the pump
    reach: Limits  # what is allowed now, with rate and pressure limits
    power_slope: float | None  # dP/du
    news: Mapping[str, News]


@dataclass(slots=True)
class Decision:
    demand: float  # a lift, or the flow of a flow drive
    mode: Mode
    terms: Terms | None = None
    setpoint: float | None = None
    alarm: str | None = None


class Role(Protocol):
    def take_over(self, demand: float, situation: Situation) -> None:
        """Go on from what the pump is doing now, without a bump."""

    def step(self, situation: Situation, dt: float) -> Decision: ...
