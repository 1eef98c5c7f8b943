"""Modbus TCP and RTU, through pymodbus."""

import asyncio
import logging
import struct
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from agents.field.channels import Channel, Device, FieldError

_FORMATS = {"uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f"}
_MAX_BLOCK = 120  # registers in one request
_EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # the bridge says it once, as an alarm


class _RefusedError(FieldError):
    """The device is there, and answered with an exception."""


def width(channel: Channel) -> int:
    return struct.calcsize(_FORMATS[channel.type]) // 2


def from_words(channel: Channel, words: Sequence[int]) -> float:
    ordered = words if channel.word_order == "big" else words[::-1]
    packed = struct.pack(f">{len(words)}H", *ordered)
    return float(struct.unpack(_FORMATS[channel.type], packed)[0])


def to_words(channel: Channel, raw: float) -> list[int]:
    """A number beyond its type stops at the limit; it must never wrap round."""
    if channel.type != "float32":
        bits = 16 * width(channel)
        lowest = 0 if channel.type.startswith("u") else -(2 ** (bits - 1))
        raw = min(max(round(raw), lowest), lowest + 2**bits - 1)
    words = list(struct.unpack(f">{width(channel)}H", struct.pack(_FORMATS[channel.type], raw)))
    return words if channel.word_order == "big" else words[::-1]


def _blocks(channels: Sequence[Channel]) -> list[list[Channel]]:
    """Runs of channels with no gap, since many devices refuse a read across one."""
    blocks: list[list[Channel]] = []
    for channel in sorted(set(channels), key=lambda c: (c.unit, c.table, c.address)):
        last = blocks[-1][-1] if blocks else None
        if (
            last
            and (last.unit, last.table) == (channel.unit, channel.table)
            and channel.address == last.address + width(last)
            and channel.address - blocks[-1][0].address < _MAX_BLOCK
        ):
            blocks[-1].append(channel)
        else:
            blocks.append([channel])
    return blocks


async def _cancellable(call: Awaitable[Any]) -> Any:
    """pymodbus turns a cancellation into its own error, or loses one that comes with the answer."""
    task = asyncio.current_task()
    assert task is not None
    before = task.cancelling()
    try:
        return await call
    finally:
        if task.cancelling() > before:
            raise asyncio.CancelledError


class ModbusDriver:
    def __init__(self, device: Device) -> None:
        self._place = device.serial_port or f"{device.host}:{device.port}"
        options: dict[str, Any] = {"timeout": device.timeout_s, "retries": 0, "reconnect_delay": 0}
        self._client: AsyncModbusTcpClient | AsyncModbusSerialClient
        if device.driver == "modbus-rtu":
            line: dict[str, Any] = {
                "baudrate": device.baud,
                "parity": device.parity,
                "stopbits": device.stop_bits,
            }
            self._client = AsyncModbusSerialClient(device.serial_port or "", **options | line)
        else:
            self._client = AsyncModbusTcpClient(device.host or "", port=device.port, **options)
        self._one_at_a_time = asyncio.Lock()

    async def read(self, channels: Sequence[Channel]) -> list[float | FieldError]:
        found: dict[Channel, float | FieldError] = {}
        blocks = _blocks(channels)
        silent: dict[int, FieldError] = {}  # by unit; one time-out for each is enough
        for block in blocks:
            try:
                if block[0].unit in silent:
                    raise silent[block[0].unit]
                found |= await self._read_block(block)
            except FieldError as error:
                if not isinstance(error, _RefusedError):
                    silent[block[0].unit] = error
                elif len(block) > 1:  # find out which of them it minds
                    blocks += [[channel] for channel in block]
                found |= dict.fromkeys(block, error)
        return [found[channel] for channel in channels]

    async def _read_block(self, block: list[Channel]) -> dict[Channel, float]:
        first, client = block[0], self._client
        read = (
            client.read_input_registers if first.table == "input" else client.read_holding_registers
        )
        count = sum(map(width, block))
        reply = await self._request(lambda: read(first.address, count=count, device_id=first.unit))
        if len(reply.registers) != count:
            raise FieldError(f"{self._place} answers with the wrong number of registers")
        return {
            c: from_words(c, reply.registers[c.address - first.address :][: width(c)])
            for c in block
        }

    async def write(self, channel: Channel, raw: float) -> None:
        client, words, at = self._client, to_words(channel, raw), channel.address
        if len(words) == 1:
            await self._request(lambda: client.write_register(at, words[0], device_id=channel.unit))
        else:
            await self._request(lambda: client.write_registers(at, words, device_id=channel.unit))

    async def _request(self, send: Callable[[], Awaitable[Any]]) -> Any:
        async with self._one_at_a_time:
            if not self._client.connected and not await _cancellable(self._client.connect()):
                raise FieldError(f"cannot connect to {self._place}")
            try:
                reply = await _cancellable(send())
            except (ModbusException, OSError):
                self._client.close()  # or a late answer would pass for that to the next request
                raise FieldError(f"no answer from {self._place}") from None
        if reply.isError():
            code = reply.exception_code
            raise _RefusedError(
                f"{self._place} refuses it: {_EXCEPTIONS.get(code, f'exception {code}')}"
            )
        return reply

    def close(self) -> None:
        self._client.close()
