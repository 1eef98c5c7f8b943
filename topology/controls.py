"""The switching logic that a network brings with it: EPANET's simple controls and rules."""

from dataclasses import dataclass
from typing import Literal

from topology.links import Status


@dataclass(frozen=True, slots=True)
class Action:
    """Opens or closes a link, or makes it `active` at a setting (for a pump, a speed)."""

    link: str
    status: Status
    setting: float | None = None


@dataclass(frozen=True, slots=True)
class Control:
    action: Action
    trigger: Literal["below", "above", "time", "clock"]
    value: float  # a level or pressure head in m, or a time in s
    node: str | None = None


@dataclass(frozen=True, slots=True)
class Premise:
    """One condition of a rule, in EPANET's words, with numbers in m, m³/h and hours."""

    joined_by: Literal["AND", "OR"]
    subject: Literal["NODE", "LINK", "SYSTEM"]
    id: str | None
    condition: str


@dataclass(frozen=True, slots=True)
class Rule:
    id: str
    premises: tuple[Premise, ...]
    then: tuple[Action, ...]
    otherwise: tuple[Action, ...] = ()
    priority: float = 0.0
