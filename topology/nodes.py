"""The nodes of a network. Heights are in m and flows in m³/h."""

from dataclasses import dataclass
from typing import Literal

from topology.schedule import Schedule

Position = tuple[float, float]


@dataclass(frozen=True, slots=True)
class Demand:
    base: float
    pattern: str | None = None


@dataclass(frozen=True, slots=True)
class Orifice:
    """A consumer who draws r·area·√(2gh) (Kaltenbacher et al., eq. 7).

    Without a `coefficient` r is steered, within 0 to 1, to give the junction's demand.
    """

    area: float
    coefficient: Schedule | None = None


@dataclass(frozen=True, slots=True)
class Junction:
    id: str
    elevation: float = 0.0
    demands: tuple[Demand, ...] = ()
    emitter: float = 0.0  # the outflow at a pressure head of 1 m
    orifice: Orifice | None = None
    position: Position | None = None
    kind: Literal["junction"] = "junction"

    @property
    def base_demand(self) -> float:
        return sum(demand.base for demand in self.demands)

    @property
    def has_consumers(self) -> bool:
        return self.base_demand > 0 or self.orifice is not None


@dataclass(frozen=True, slots=True)
class Reservoir:
    """A water surface that does not move.

    The `atmosphere` is the thesis's one node for all open ends: every link meets it at the
    height of the link's other end.
    """

    id: str
    elevation: float = 0.0
    pattern: str | None = None  # multiplies the elevation
    atmosphere: bool = False
    position: Position | None = None
    kind: Literal["reservoir"] = "reservoir"


@dataclass(frozen=True, slots=True)
class Weir:
    """Spills ⅔·Cd·width·√(2g)·z^1.5 at a depth z over its crest (Bexell 2021, eq. 3.10)."""

    crest: float  # as a level in the tank
    width: float
    discharge_coefficient: float = 0.62


@dataclass(frozen=True, slots=True)
class Tank:
    id: str
    elevation: float  # of the floor; levels count from it
    level: float
    min_level: float
    max_level: float
    area: float
    volume_curve: tuple[tuple[float, float], ...] = ()  # (level, m³), in place of the area
    can_overflow: bool = False
    weir: Weir | None = None
    position: Position | None = None
    kind: Literal["tank"] = "tank"

    @property
    def volumes(self) -> tuple[tuple[float, float], ...]:
        """Level against volume, whatever the tank's shape."""
        top = self.max_level + 1
        return self.volume_curve or ((0.0, 0.0), (top, top * self.area))


Node = Junction | Reservoir | Tank
