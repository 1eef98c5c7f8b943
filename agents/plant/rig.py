"""The virtual rig: the simulator on the wall clock, behind a Modbus server.

Each pump's drive has a watchdog on its heartbeat, as a real one should. Writing to holding
register `FAULT_REGISTER` of a unit makes that unit fail in one of the ways below.
"""

import asyncio
import math
from collections import defaultdict
from functools import partial
from typing import Any, Literal

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from agents.config import ConfigError
from agents.field.channels import SAMPLE_FIELDS, Channel, ChannelMap, Device, FieldError
from agents.field.modbus import from_words, to_words, width
from agents.plant.config import SimulationConfig
from agents.plant.instruments import Instruments
from agents.plant.recorder import Recorder
from sim_plant.sensors import Sensors

FAULT_REGISTER = 9999
HEALTHY, SILENT, REFUSING, BROKEN_WIRE = range(4)
_WATCHDOG = 5.0  # s without a heartbeat
_READ_INPUT = 4  # the function code


class RigConfig(SimulationConfig):
    agent: Literal["rig"] = "rig"
    listen: Device
    channels: dict[str, ChannelMap]


class VirtualRig:
    def __init__(self, config: RigConfig) -> None:
        self.config = config
        self.plant = config.build_plant()
        self.faults: dict[int, int] = defaultdict(int)  # by unit
        self.writes = 0
        self.sampled_at = -math.inf
        self._instruments = {
            name: Instruments(name, station, self.plant, Sensors(config.noise, config.seed, name))
            for name, station in config.stations.items()
        }
        self._registers: dict[tuple[int, str, int], int] = {}
        self._outputs: dict[tuple[int, int], tuple[str, str, Channel]] = {}
        self._heartbeats: dict[str, float] = {}  # the plant time of each pump's last
        for pump, channels in config.channels.items():
            drive = self.plant.drives[pump]
            start = {"command": drive.setting, "run": drive.running, "heartbeat": 0}
            for name, channel in channels.outputs.items():
                self._outputs[channel.unit, channel.address] = (pump, name, channel)
                self._store(channel, channel.raw_of(start[name]))
        self._measure()

    async def run(self) -> None:
        config, loop = self.config, asyncio.get_running_loop()
        server, recorder = self._server(), Recorder(config, self.plant)
        try:
            await server.serve_forever(background=True)
        except RuntimeError:
            place = config.listen.serial_port or f"{config.listen.host}:{config.listen.port}"
            raise ConfigError(
                f"the rig cannot listen on {place}. Is another one running?"
            ) from None
        try:
            due = loop.time()
            while True:
                recorder.row(self.plant.engine.time, self._references())
                due = max(due + config.period_s, loop.time() - 1)
                await asyncio.sleep(due - loop.time())
                self._watch_heartbeats()
                self.plant.advance(config.period_s)
                self._measure()
                self.sampled_at = loop.time()
        finally:
            recorder.close()
            await server.shutdown()  # type: ignore[no-untyped-call]

    def _references(self) -> dict[str, float]:
        return {n: s.reference.at(0) for n, s in self.config.stations.items() if s.reference}

    def _server(self) -> ModbusTcpServer | ModbusSerialServer:
        units = {unit for unit, _, _ in self._registers}
        everything = SimData(0, count=65535, datatype=DataType.REGISTERS)
        devices = [
            SimDevice(u, [everything], action=partial(self._access, u)) for u in sorted(units)
        ]
        listen = self.config.listen
        if listen.serial_port:
            line: dict[str, Any] = {
                "baudrate": listen.baud,
                "parity": listen.parity,
                "stopbits": listen.stop_bits,
            }
            return ModbusSerialServer(
                devices, port=listen.serial_port, ignore_missing_devices=True, **line
            )
        address = (listen.host or "127.0.0.1", listen.port)
        return ModbusTcpServer(devices, address=address, ignore_missing_devices=True)

    async def _access(
        self,
        unit: int,
        function: int,
        first: int,
        address: int,
        count: int,
        words: list[int],
        new: Any,
    ) -> ExcCodes | None:
        """pymodbus calls this for every request, with the words that it will answer from."""
        if address == FAULT_REGISTER:
            self.faults[unit] = new[0] if new else self.faults[unit]
            return None
        if self.faults[unit] == SILENT:
            raise NoSuchIdException("silent")  # the one thing that pymodbus leaves unanswered
        if self.faults[unit] == REFUSING:
            return ExcCodes.DEVICE_FAILURE
        if new:
            return self._written(unit, address, list(new))
        table = "input" if function == _READ_INPUT else "holding"
        for at in range(address, address + count):
            if (unit, table, at) not in self._registers:
                return ExcCodes.ILLEGAL_ADDRESS
            words[at - first] = self._registers[unit, table, at]
        return None

    def _written(self, unit: int, address: int, words: list[int]) -> ExcCodes | None:
        if (unit, address) not in self._outputs or len(words) != width(
            self._outputs[unit, address][2]
        ):
            return ExcCodes.ILLEGAL_ADDRESS
        pump, name, channel = self._outputs[unit, address]
        try:
            channel.value_of(from_words(channel, words))
        except FieldError:
            return ExcCodes.ILLEGAL_VALUE
        self._store(channel, from_words(channel, words))
        self.writes += 1
        now = self.plant.engine.time
        if name == "heartbeat":
            self._heartbeats[pump] = now
        else:
            self.plant.drives[pump].command(now, *self._order(pump))
        return None

    def _order(self, pump: str) -> tuple[float, int]:
        channels = self.config.channels[pump]
        held = {
            name: channel.value_of(self._load(channel))
            for name, channel in channels.outputs.items()
        }
        return held["command"], round(held.get("run", self.plant.drives[pump].pump.count))

    def _watch_heartbeats(self) -> None:
        now = self.plant.engine.time
        for pump, last in list(self._heartbeats.items()):
            if now - last > _WATCHDOG:
                del self._heartbeats[pump]
                drive = self.plant.drives[pump]
                safe = self.config.stations[pump].safe_state
                drive.command(
                    now,
                    *safe.applied(
                        drive.target, drive.running, math.inf, self.plant.pumps[pump].suction
                    ),
                )

    def _measure(self) -> None:
        for pump, channels in self.config.channels.items():
            read = self._instruments[pump].read()
            values = {f"pressure.{node}": value for node, value in read["pressure_bar"].items()}
            values |= {name: read[field] for name, field in SAMPLE_FIELDS.items()}
            values |= {
                "running": read["running"],
                "discharge": read["suction_bar"] + read["dp_bar"],
            }
            for name, channel in channels.inputs.items():
                raw = channel.raw_of(values.get(name) or 0.0)
                if channel.signal and self.faults[channel.unit] == BROKEN_WIRE:
                    raw = -channel.offset / channel.scale
                self._store(channel, raw)

    def _store(self, channel: Channel, raw: float) -> None:
        for k, word in enumerate(to_words(channel, raw)):
            self._registers[channel.unit, channel.table, channel.address + k] = word

    def _load(self, channel: Channel) -> float:
        places = range(channel.address, channel.address + width(channel))
        return from_words(
            channel, [self._registers[channel.unit, channel.table, at] for at in places]
        )
