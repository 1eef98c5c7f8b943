"""The links of a network. Flow is positive from `start` to `end`."""

import math
from dataclasses import dataclass, field
from typing import Literal

from topology.curves import HeadCurve, PowerPolynomial
from topology.schedule import Schedule

Friction = Literal["fixed", "darcy-weisbach", "hazen-williams", "chezy-manning"]
Characteristic = Literal["linear", "equal-percentage", "quick-opening", "ball"]
ValveType = Literal["PRV", "PSV", "FCV", "TCV", "PBV", "GPV", "PCV"]
Status = Literal["open", "closed", "active"]
Drive = Literal["lift", "speed", "flow"]


@dataclass(frozen=True, slots=True)
class Pipe:
    id: str
    start: str
    end: str
    length: float
    diameter: float
    friction: Friction
    roughness: float  # by `friction`: the factor f, the wall roughness in m, C, or n
    form_loss: float = 0.0
    check_valve: bool = False
    closed: bool = False
    leak_area: float = 0.0  # mm² per 100 m of pipe
    leak_expansion: float = 0.0  # mm² per m of pressure head, per 100 m of pipe
    wave_speed: float | None = None
    kind: Literal["pipe"] = "pipe"

    @property
    def area(self) -> float:
        return math.pi * self.diameter**2 / 4


@dataclass(frozen=True, slots=True)
class Valve:
    """A throttle that passes kv·√Δp, in m³/h and bar (Mølgaard and Pétursson, eq. 2.17)."""

    id: str
    start: str
    end: str
    kvs: float
    characteristic: Characteristic = "linear"
    curve_factor: float = 3.2
    dead_travel: float = 0.0  # the part of the stroke over which it stays shut
    stroke_time: float = 0.0
    opening: Schedule = field(default_factory=lambda: Schedule.constant(1.0))
    check_valve: bool = False
    closed: bool = False
    kind: Literal["valve"] = "valve"

    def kv(self, opening: float) -> float:
        travel = (opening - self.dead_travel) / (1 - self.dead_travel)
        if travel <= 0:
            return 0.0
        if self.characteristic == "linear":
            return self.kvs * travel
        if self.characteristic == "quick-opening":
            return self.kvs * math.sqrt(travel)
        n = self.curve_factor
        if self.characteristic == "ball" and travel < 1 / n:
            # The rig's valves (section 3.3.1) leave zero on the tangent to the exponential.
            return self.kvs * travel * n * math.exp(1 - n)
        return self.kvs * math.exp(n * (travel - 1))


@dataclass(frozen=True, slots=True)
class ControlValve:
    """One of EPANET's self-acting valves."""

    id: str
    start: str
    end: str
    type: ValveType
    diameter: float
    setting: float  # m of pressure head; m³/h for an FCV; a loss coefficient for a TCV; % open
    form_loss: float = 0.0
    status: Status = "active"
    curve: tuple[tuple[float, float], ...] = ()  # of a GPV or PCV
    kind: Literal["control valve"] = "control valve"

    @property
    def closed(self) -> bool:
        return self.status == "closed"


@dataclass(frozen=True, slots=True)
class Pump:
    """A pump, or a booster set of `count` equal ones.

    `drive` is what its command sets: the lift in bar (the thesis's ideal booster set), the
    relative speed, or the flow. `setting` is that command at the start.
    """

    id: str
    start: str
    end: str
    drive: Drive = "lift"
    setting: float = 0.0
    max_lift: float = 100.0  # bar; where a flow drive gives up
    head_curve: HeadCurve | None = None
    power_curve: PowerPolynomial | None = None
    efficiency: float = 0.75
    efficiency_curve: tuple[tuple[float, float], ...] = ()  # (m³/h at full speed, fraction)
    count: int = 1
    check_valve: bool = False
    closed: bool = False
    speed_pattern: str | None = None
    slew_rate: float | None = None  # of the setting, per second
    dead_time: float = 0.0
    max_power: float | None = None  # W for each pump; above it the drive slows down
    price: float | None = None  # per kWh, where it differs from the network's
    price_pattern: str | None = None
    kind: Literal["pump"] = "pump"


Link = Pipe | Valve | ControlValve | Pump
