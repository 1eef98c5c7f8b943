"""A pump's agent: answers each sample with a command, and tells the others its part."""

import asyncio
import logging
from collections import Counter
from dataclasses import replace

from agents.config import PumpConfig
from agents.control.controller import PumpController
from agents.control.hatch import HatchController
from agents.control.settings import HatchSettings
from agents.control.signals import Measurement, Orders, Output
from agents.coordination import Listener
from agents.orders import load_orders, save_orders
from broker.faults import FaultyPath
from broker.inbox import Inbox
from broker.link import Link, Will
from broker.messages import (
    MAX_REFERENCE,
    Command,
    Derivative,
    Mode,
    Order,
    Quality,
    Sample,
    Setpoint,
    Stamper,
    Status,
)
from broker.topics import Topics

log = logging.getLogger(__name__)

COMMAND_LIFE = 5  # periods; also the gap in the samples after which the loop starts afresh
MIN_COMMAND_LIFE = 2.0  # s
_STATUS_EVERY = 1.0  # s of wall time
_SHADOW_LOG_EVERY = 10.0  # s


class PumpAgent:
    def __init__(self, config: PumpConfig, field: Link, coordination: Link) -> None:
        self.config = config
        self._field, self._coordination = field, coordination
        orders = load_orders(config.orders_file, Orders(config.start_mode))
        self.controller = (
            HatchController(config.control, orders)
            if isinstance(config.control, HatchSettings)
            else PumpController(config.control, orders)
        )
        self.dropped: Counter[str] = Counter()
        self._stamper = Stamper(config.name)
        self._samples = Inbox(Sample, self.dropped)
        self._orders = Inbox(Order, self.dropped)
        self._listener = Listener(config, coordination, self.dropped, self._resume)
        self._life = max(COMMAND_LIFE * config.control.period_s, MIN_COMMAND_LIFE)
        self._clock, self._time = "", 0.0  # of the last sample that was used
        self._mode: Mode = "waiting"
        self._alarms: tuple[str, ...] = ()
        self._last_order: str | None = None
        self.sampled_at = self._logged_at = -float("inf")
        self._watchdog: asyncio.Task[None] | None = None
        # In lockstep only: the tick that is waiting for news, and the last answer.
        self._pending: tuple[Sample, bytes, asyncio.TimerHandle | None] | None = None
        self._answered: tuple[bytes, bytes] = (b"", b"")
        self._sample_path: FaultyPath | None = None

        topics = Topics(config.site)
        self._command_topic = topics.of(config.name, "command")
        self._status_topic = topics.of(config.name, "status")
        leads = config.control.role == "lead"
        self._own_topic = topics.of(config.name, "setpoint" if leads else "derivative")
        field.subscribe(topics.of(config.name, "sample"), self._on_sample)
        field.subscribe(topics.of(config.name, "order"), self._on_order)
        gone = Status(**self._stamper.stamp(0.0, ""), online=False, role=config.control.role)
        field.will = Will(self._status_topic, gone.encode())
        field.on_change = self._publish_status
        coordination.on_change = self._resume

    def start(self) -> None:
        self._field.open()
        self._coordination.open()
        self._watchdog = asyncio.create_task(self._watch())

    async def run(self) -> None:
        self.start()
        try:
            await asyncio.Event().wait()
        finally:
            await self.stop()

    async def stop(self) -> None:
        if self._watchdog:
            self._watchdog.cancel()
        if self._pending and self._pending[2]:
            self._pending[2].cancel()
        await self._coordination.close()
        await self._field.close()

    async def _watch(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await asyncio.sleep(_STATUS_EVERY)
            if not self.config.simulated and loop.time() - self.sampled_at > self._life:
                self._report("waiting", ("no samples",))
            self._publish_status()

    def _on_sample(self, _topic: str, payload: bytes) -> None:
        if payload == self._answered[0]:  # the plant asks again
            self._field.publish(self._command_topic, self._answered[1])
            return
        sample = self._samples.decode(None, payload)
        if sample is None:
            return
        if (sample.lockstep is not None) != self.config.simulated:
            self.dropped["wrong sender"] += 1  # a simulation must never steer a real pump
        elif sample.lockstep is None:
            if self._samples.admit("field", sample):
                self._answer(sample, self._step(sample))
        elif self._pending is None or payload != self._pending[1]:
            self._finish_tick()
            self._pending = (sample, payload, None)
            if self._is_ready(sample):
                self._finish_tick()
            else:
                loop = asyncio.get_running_loop()
                timer = loop.call_later(sample.lockstep.patience_s, self._finish_tick)
                self._pending = (sample, payload, timer)

    def _awaited(self, sample: Sample) -> list[str]:
        assert sample.lockstep is not None
        since = sample.time_s - 1.5 * self.config.control.period_s
        return self._listener.awaited(sample.lockstep.expect, sample.clock, since)

    def _is_ready(self, sample: Sample) -> bool:
        if sample.lockstep and sample.lockstep.roll_call:
            return self._coordination.connected
        return not self._coordination.connected or not self._awaited(sample)

    def _resume(self) -> None:
        if self._pending and self._is_ready(self._pending[0]):
            self._finish_tick()

    def _finish_tick(self) -> None:
        """Take the lockstep tick that is pending, with the field link's faults applied."""
        if self._pending is None:
            return
        (tick, payload, timer), self._pending = self._pending, None
        lockstep = tick.lockstep
        assert lockstep is not None
        if timer:
            timer.cancel()
            self._listener.give_up_on(self._awaited(tick))
        arrived: list[Sample | None] = [] if lockstep.roll_call else [tick]
        if arrived and (lockstep.field or self._sample_path):
            path = self._sample_path or FaultyPath(lockstep.seed, "", self.config.name)
            survivors = path.carry([payload], tick.time_s, lockstep.field)
            arrived, self._sample_path = [self._samples.decode(None, p) for p in survivors], path
        news = [sample for sample in arrived if sample and self._samples.admit("field", sample)]
        output = self._step(news[-1]) if news else None
        if not news and not lockstep.roll_call and tick.time_s - self._time > self._life:
            self._report("waiting", ("no samples",))
        if lockstep.last:
            self._publish_status()
        self._answered = (payload, self._answer(news[-1] if news else tick, output, tick))

    def _step(self, sample: Sample) -> Output:
        self.sampled_at = asyncio.get_running_loop().time()
        period = self.config.control.period_s
        elapsed = sample.time_s - self._time if sample.clock == self._clock else None
        if elapsed is None or not 0 < elapsed <= self._life:
            self.controller.lose_track()
        self._clock, self._time = sample.clock, sample.time_s
        self._listener.update(sample, max(elapsed or period, 0.0))
        self.controller.scheduled_reference = sample.reference_bar
        measurement = Measurement(
            sample.pressure_bar,
            sample.dp_bar,
            sample.suction_bar,
            sample.flow_m3h,
            sample.power_w,
            sample.speed,
            sample.running,
            sample.level_m,
            sample.demand_m3h,
            sample.opening,
            sample.discharge_bar,
            unheeded=sample.quality == "uncertain",
        )
        if sample.quality == "bad":
            measurement = Measurement()
        # A loop that is tuned for its period must not take the steps that it missed all at once.
        dt = min(max(elapsed or period, period / 10), 1.5 * period)
        output = self.controller.step(measurement, self._listener.news, dt)
        self._report(output.mode, output.alarms)
        if output.mode == "shadow" and not 0 <= self._time - self._logged_at < _SHADOW_LOG_EVERY:
            self._logged_at = self._time
            flow = self.controller.flow
            log.info("would command %.4g at flow %s from %s", output.command, flow, measurement)
        return output

    def _answer(self, sample: Sample, output: Output | None, tick: Sample | None = None) -> bytes:
        stamp = self._stamper.stamp(sample.time_s, sample.clock)
        has_a_part = output is not None and (output.terms or output.setpoint is not None)
        if output and has_a_part:
            self._publish_own_part(output, stamp)
        on_time = bool(has_a_part) and (tick is None or tick.seq == sample.seq)
        payload = Command(
            **stamp,
            value=output.command if output and output.mode != "shadow" else None,
            running=output.running if output else 1,
            assist=output.assist if output else False,
            valid_for_s=self._life,
            mode=self._mode,
            alarms=self._alarms,
            answers=tick.seq if tick else None,
            published=on_time and tick is not None and self._coordination.connected,
        ).encode()
        self._field.publish(self._command_topic, payload)
        return payload

    def _publish_own_part(self, output: Output, stamp: dict[str, object]) -> None:
        message: Derivative | Setpoint
        # A follower in `hold` keeps its last set-point, so its derivative still stands.
        sound = ("auto", "hold") if self.config.control.role != "local" else ("auto",)
        quality: Quality = "good" if output.mode in sound else "uncertain"
        if output.terms is not None:
            message = Derivative.model_validate(
                stamp
                | {
                    "quality": "bad" if output.mode == "fallback" else quality,
                    "power_w_per_bar": output.terms.power,
                    "penalty_w_per_bar": output.terms.penalty,
                }
            )
        else:
            quality = "good" if output.mode == "fallback" else quality
            message = Setpoint.model_validate(
                stamp | {"quality": quality, "lift_bar": output.setpoint}
            )
        self._coordination.publish(self._own_topic, message.encode())

    def _on_order(self, _topic: str, payload: bytes) -> None:
        order = self._orders.receive("operator", payload, signed=False)
        if order is None:
            return
        if order.clock != self._clock or self._time > order.time_s + order.valid_for_s:
            self.dropped["expired"] += 1
            return
        too_much = order.value is not None and order.value > self.controller.highest_command
        if too_much or not 0 <= (order.reference_bar or 0.0) <= self._highest_reference():
            self.dropped["malformed"] += 1
            return
        orders = self.controller.orders
        if order.mode is not None:
            orders = replace(orders, mode=order.mode, value=order.value)
        if order.clear_reference:
            orders = replace(orders, reference_bar=None)
        if order.reference_bar is not None:
            orders = replace(orders, reference_bar=order.reference_bar)
        log.info("ordered by %r: %s", order.sender, orders)
        self.controller.orders, self._last_order = orders, order.boot
        save_orders(self.config.orders_file, orders)
        self._publish_status()

    def _highest_reference(self) -> float:
        """On a real pump, a slip of unit must not send the network to its highest pressure."""
        control = self.config.control
        if self.config.simulated or isinstance(control, HatchSettings) or not control.pressure:
            return MAX_REFERENCE
        return min(control.pressure.reference_bar + control.ratings.span, MAX_REFERENCE)

    def _report(self, mode: Mode, alarms: tuple[str, ...]) -> None:
        if (mode, alarms) != (self._mode, self._alarms):
            self._mode, self._alarms = mode, tuple(alarm[:200] for alarm in alarms)
            level = logging.WARNING if alarms and not self.config.simulated else logging.INFO
            log.log(level, "%s: %s", self.config.name, ", ".join((mode, *alarms)))
            self._publish_status()

    def _publish_status(self) -> None:
        status = Status(
            **self._stamper.stamp(self._time, self._clock),
            online=True,
            role=self.config.control.role,
            mode=self._mode,
            ordered_mode=self.controller.orders.mode,
            last_order=self._last_order,
            alarms=self._alarms,
            link_age_s=max((news.age for news in self._listener.news.values()), default=None),
            reference_bar=self.controller.reference,
            flow_m3h=self.controller.flow,
            dropped=dict(self.dropped),
        )
        self._field.publish(self._status_topic, status.encode(), retain=True)
