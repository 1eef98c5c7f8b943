"""The channel map: where each signal lives, and what its raw number means."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from agents.config import Table

# The ends of each signal, and the readings beyond which its wire or transmitter is broken
# (for the current loop, as NAMUR NE 43 has them).
_SIGNALS = {"4-20mA": (4.0, 20.0, 3.6, 21.0), "0-10V": (0.0, 10.0, -0.5, 10.5)}
SAMPLE_FIELDS = {
    "dp": "dp_bar",
    "suction": "suction_bar",
    "flow": "flow_m3h",
    "power": "power_w",
    "speed": "speed",
    "level": "level_m",
}
_INPUTS = (*SAMPLE_FIELDS, "discharge", "running")


class FieldError(Exception):
    """A channel could not be read or written. The text says why."""


class Device(Table):
    """One connection. Several Modbus units on one line are one device."""

    driver: str = "modbus-tcp"  # or "modbus-rtu", or "package.module:Class"
    host: str | None = None
    port: Annotated[int, Field(ge=1, le=65535)] = 502
    serial_port: str | None = None
    baud: Annotated[int, Field(gt=0)] = 19200
    parity: Literal["N", "E", "O"] = "E"
    stop_bits: Literal[1, 2] = 1
    timeout_s: Annotated[float, Field(gt=0, le=60)] = 0.5
    options: dict[str, Any] = {}  # for a driver of your own

    @model_validator(mode="after")
    def _has_an_address(self) -> Self:
        needs = {"modbus-tcp": "host", "modbus-rtu": "serial_port"}.get(self.driver)
        if needs and not getattr(self, needs):
            raise ValueError(f"{self.driver} needs `{needs}`")
        if not needs and ":" not in self.driver:
            raise ValueError('the driver is "modbus-tcp", "modbus-rtu" or "package.module:Class"')
        return self


class Channel(Table):
    """raw·scale + offset is the value in our units, or else the mA or V of its `signal`."""

    device: str = "drive"
    unit: Annotated[int, Field(ge=1, le=255)] = 1
    address: Annotated[int, Field(ge=0, le=65535, alias="register")]  # as on the wire, from 0
    table: Literal["holding", "input"] = "holding"
    type: Literal["uint16", "int16", "uint32", "int32", "float32"] = "uint16"
    word_order: Literal["big", "little"] = "big"
    scale: float = 1.0
    offset: float = 0.0
    signal: Literal["4-20mA", "0-10V"] | None = None
    range: tuple[float, float] | None = None  # the values at the two ends of the signal

    @model_validator(mode="after")
    def _can_be_inverted(self) -> Self:
        if (self.signal is None) != (self.range is None):
            raise ValueError("give `signal` and `range` together")
        if self.scale == 0 or (self.range and self.range[0] == self.range[1]):
            raise ValueError("`scale` must not be 0, and the ends of `range` must differ")
        return self

    def value_of(self, raw: float) -> float:
        value = raw * self.scale + self.offset
        if not math.isfinite(value) or abs(value) > 1e12:
            raise FieldError("it does not hold a usable number; check its type and word order")
        if self.signal is None or self.range is None:
            return value
        low, high, broken, overdriven = _SIGNALS[self.signal]
        if not broken <= value <= overdriven:
            cause = "broken wire" if value < broken else "short circuit or failed transmitter"
            raise FieldError(f"{cause} ({value:.2f} {self.signal.lstrip('0124-')})")
        return self.range[0] + (value - low) / (high - low) * (self.range[1] - self.range[0])

    def raw_of(self, value: float) -> float:
        if self.signal is not None and self.range is not None:
            low, high, _, _ = _SIGNALS[self.signal]
            share = (value - self.range[0]) / (self.range[1] - self.range[0])
            value = low + min(max(share, 0.0), 1.0) * (high - low)
        return (value - self.offset) / self.scale


class ChannelMap(Table):
    """One pump's signals. Without `dp`, the lift is `discharge` less `suction`."""

    devices: dict[str, Device]
    pressure: dict[str, Channel] = {}  # by critical point
    dp: Channel | None = None
    suction: Channel | None = None
    discharge: Channel | None = None
    flow: Channel | None = None
    power: Channel | None = None
    speed: Channel | None = None
    running: Channel | None = None
    level: Channel | None = None
    command: Channel
    run: Channel | None = None  # how many pumps are to run; 0 stops the set
    heartbeat: Channel | None = None

    @property
    def inputs(self) -> dict[str, Channel]:
        named = {name: channel for name in _INPUTS if (channel := getattr(self, name))}
        return {f"pressure.{node}": channel for node, channel in self.pressure.items()} | named

    @property
    def outputs(self) -> dict[str, Channel]:
        return {
            n: channel for n in ("command", "run", "heartbeat") if (channel := getattr(self, n))
        }

    @model_validator(mode="after")
    def _is_wired(self) -> Self:
        for name, channel in (self.inputs | self.outputs).items():
            if channel.device not in self.devices:
                raise ValueError(f'{name}: there is no device "{channel.device}"')
        written: set[tuple[str, int, int]] = set()
        for name, channel in self.outputs.items():
            words = range(channel.address, channel.address + (2 if "32" in channel.type else 1))
            places = {(channel.device, channel.unit, word) for word in words}
            if channel.table != "holding" or places & written:
                raise ValueError(f"{name}: an output needs holding registers of its own")
            written |= places
        return self
