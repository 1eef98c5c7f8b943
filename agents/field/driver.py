"""What the bridge needs of any hardware."""

from collections.abc import Sequence
from importlib import import_module
from typing import Protocol

from agents.config import ConfigError
from agents.field.channels import Channel, Device, FieldError

__all__ = ["Channel", "Device", "Driver", "FieldError"]


class Driver(Protocol):
    """Made as `Class(device)`. It connects when first used, and again after a failure.

    Numbers are raw: the bridge does the scaling. No call may block the event loop, or take much
    longer than the device's `timeout_s`.
    """

    async def read(self, channels: Sequence[Channel]) -> list[float | FieldError]: ...

    async def write(self, channel: Channel, raw: float) -> None:
        """Raises FieldError if the value did not get there."""

    def close(self) -> None: ...


def load_driver(device: Device) -> Driver:
    target = device.driver if ":" in device.driver else "agents.field.modbus:ModbusDriver"
    module, _, name = target.partition(":")
    try:
        driver: Driver = getattr(import_module(module), name)(device)
    except (ImportError, AttributeError, ValueError) as error:
        raise ConfigError(f'the driver "{device.driver}" cannot be loaded: {error}.') from None
    return driver
