"""The DAQ bridge: takes the plant agent's place between one pump's agent and its hardware."""

import asyncio
import contextlib
import logging
import math
from collections import Counter
from typing import Any, Literal

from agents.config import AgentConfig
from agents.control.settings import Positive
from agents.field.channels import SAMPLE_FIELDS, Channel, ChannelMap, FieldError
from agents.field.driver import Driver, load_driver
from agents.outputs import GuardedOutput, SafeState
from broker.inbox import Inbox
from broker.link import Link, Will
from broker.messages import Command, Quality, Sample, Stamper, Status
from broker.topics import Topics

log = logging.getLogger(__name__)

_POLL_WAIT = 0.6  # of a period: how long a sample waits for a slow device
_READING_LIFE = 3  # periods
_STATUS_EVERY = 1.0  # s
_HEARTBEAT_EVERY = 1.0  # s, at the slowest


class BridgeConfig(AgentConfig):
    agent: Literal["bridge"] = "bridge"
    name: str  # of the pump
    period_s: Positive
    safe_state: SafeState
    channels: ChannelMap


async def read_channels(
    driver: Driver, channels: dict[str, Channel]
) -> dict[str, float | FieldError]:
    values: dict[str, float | FieldError] = {}
    raws = await driver.read(list(channels.values()))
    for (name, channel), raw in zip(channels.items(), raws, strict=True):
        try:
            values[name] = raw if isinstance(raw, FieldError) else channel.value_of(raw)
        except FieldError as error:
            values[name] = error
    return values


class Bridge:
    """All its times come from the monotonic clock, so setting the wall clock changes nothing."""

    def __init__(self, config: BridgeConfig, link: Link) -> None:
        self.config = config
        self._link = link
        self._drivers = {name: load_driver(d) for name, d in config.channels.devices.items()}
        self._stamper = Stamper(config.name)
        self._dropped: Counter[str] = Counter()
        self._commands = Inbox(Command, self._dropped)
        self._output = GuardedOutput(config.safe_state)
        self._started = asyncio.get_running_loop().time()
        self._readings: dict[str, tuple[float, float | FieldError]] = {}  # with their times
        self._to_write = asyncio.Event()
        self._write_problem: str | None = None
        self._beat = 0
        self._alarms: tuple[str, ...] = ()
        self.sampled_at = self._reported_at = -math.inf

        topics = Topics(config.site)
        self._sample_topic = topics.of(config.name, "sample")
        self._status_topic = topics.of(config.name, "bridge")
        link.subscribe(topics.of(config.name, "command"), self._on_command)
        link.will = Will(self._status_topic, self._status(online=False))

    @property
    def _now(self) -> float:
        return round(asyncio.get_running_loop().time() - self._started, 4)

    async def run(self) -> None:
        self._link.open()
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_writing())
                await self._keep_sampling(tasks)
        finally:
            self._output.go_safe(math.inf)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(5):
                    await self._write()
            for driver in self._drivers.values():
                driver.close()
            await self._link.close()

    async def _keep_sampling(self, tasks: asyncio.TaskGroup) -> None:
        period, due = self.config.period_s, self._now
        polls: dict[str, asyncio.Task[None]] = {}
        while True:
            # Each device on its own, so that a dead remote sensor does not hold up the drive.
            for device in self._drivers:
                if device not in polls or polls[device].done():
                    polls[device] = tasks.create_task(self._poll(device))
            await asyncio.wait(polls.values(), timeout=_POLL_WAIT * period)
            self._publish_sample()
            if self._output.has_expired(self._now):
                if not self._write_problem:  # or the first write that succeeds would be a jump
                    self._output.step(self._now, period)
                self._to_write.set()
            due = max(due + period, self._now)
            await asyncio.sleep(due - self._now)

    async def _poll(self, device: str) -> None:
        channels = {n: c for n, c in self.config.channels.inputs.items() if c.device == device}
        values = await read_channels(self._drivers[device], channels)
        self._readings |= {name: (self._now, value) for name, value in values.items()}

    def _publish_sample(self) -> None:
        config, now = self.config, self._now
        good, alarms = {}, []
        for name, (time, value) in self._readings.items():
            if isinstance(value, FieldError):
                alarms.append(f"{name}: {value}")
            elif now - time <= _READING_LIFE * config.period_s:
                good[name] = value
        if self._write_problem:
            alarms.append(self._write_problem)
        elif self._output.has_expired(now):
            alarms.append("no valid command: going to the safe state")
        self._report(tuple(alarm[:200] for alarm in alarms))
        # Once in control, even an empty sample goes out: a stop can only come as an answer.
        if not good and self._output.value is None:
            return
        self._output.suction = good.get("suction", self._output.suction)
        if "dp" not in good and {"discharge", "suction"} <= good.keys():
            good["dp"] = good["discharge"] - good["suction"]
        fields: dict[str, Any] = {field: good.get(name) for name, field in SAMPLE_FIELDS.items()}
        points = ((node, good.get(f"pressure.{node}")) for node in config.channels.pressure)
        fields["pressure_bar"] = {node: value for node, value in points if value is not None}
        fields["running"] = max(round(good["running"]), 0) if "running" in good else None
        fields["discharge_bar"] = good.get("discharge")
        quality: Quality = "uncertain" if self._write_problem else "good"
        sample = Sample(**self._stamper.stamp(now, self._stamper.boot, quality), **fields)
        self._link.publish(self._sample_topic, sample.encode())
        self.sampled_at = asyncio.get_running_loop().time()

    def _on_command(self, _topic: str, payload: bytes) -> None:
        if command := self._commands.receive(self.config.name, payload):
            if self._output.accept(command, self._stamper.boot, self._now):
                self._to_write.set()
            else:
                self._dropped["expired"] += 1

    async def _keep_writing(self) -> None:
        period, task = self.config.period_s, asyncio.current_task()
        # If a driver swallowed the stop, the heartbeat would keep an old command alive for ever.
        while task and not task.cancelling():
            with contextlib.suppress(TimeoutError):  # the heartbeat goes on without commands
                async with asyncio.timeout(min(1.5 * period, _HEARTBEAT_EVERY)):
                    await self._to_write.wait()
            self._to_write.clear()
            await self._write()

    async def _write(self) -> None:
        """Nothing is written in shadow mode, nor before an agent has taken control."""
        output, problem = self._output, None
        if output.value is not None:
            self._beat = self._beat % 30000 + 1
            values = {"command": output.value, "run": output.running, "heartbeat": self._beat}
            channels = self.config.channels.outputs
            if not output.running and "run" in channels:
                del channels["command"]  # a drive may refuse a zero, and the stop must get there
            for name, channel in channels.items():
                try:
                    await self._drivers[channel.device].write(channel, channel.raw_of(values[name]))
                except FieldError as error:
                    problem = f"{name}: {error}"
                    break  # without a heartbeat, the drive's own watchdog takes over
        self._write_problem = problem

    def _report(self, alarms: tuple[str, ...]) -> None:
        changed = [alarm.partition(" (")[0] for alarm in alarms] != [
            a.partition(" (")[0] for a in self._alarms
        ]
        if changed:
            log.log(
                logging.WARNING if alarms else logging.INFO, "%s", "; ".join(alarms) or "all well"
            )
        self._alarms = alarms
        if changed or self._now - self._reported_at >= _STATUS_EVERY:
            self._reported_at = self._now
            self._link.publish(self._status_topic, self._status(online=True), retain=True)

    def _status(self, online: bool) -> bytes:
        output = self._output
        return Status(
            **self._stamper.stamp(self._now, self._stamper.boot),
            online=online,
            role="bridge",
            mode="waiting"
            if output.value is None
            else "fallback"
            if output.has_expired(self._now)
            else "auto",
            alarms=self._alarms,
            dropped=dict(self._dropped),
        ).encode()
