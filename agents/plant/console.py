"""The plant's side of a dashboard: it shows its state, and takes orders that disturb it."""

import math
from collections import Counter

import numpy as np

from agents.plant.config import Fault, PlantConfig
from agents.plant.recorder import Recorder
from broker.inbox import Inbox
from broker.link import Link
from broker.messages import PlantOrder, PlantState, Stamper, Switch
from broker.topics import Topics
from sim_plant.plant import Plant

_STATE_EVERY = 0.25  # s of wall time


class Console:
    def __init__(
        self, config: PlantConfig, plant: Plant, link: Link, stamper: Stamper, recorder: Recorder
    ) -> None:
        self._config, self._plant, self._link = config, plant, link
        self._stamper, self._recorder, self._topics = stamper, recorder, Topics(config.site)
        self._inbox = Inbox(PlantOrder, Counter())
        self.faults = list(config.faults)
        self.references: dict[str, float] = {}  # these take the place of the schedules
        self._demand_factor = 1.0
        self._time, self._shown_at = 0.0, -math.inf
        if config.description:
            link.subscribe(self._topics.plant("order"), self._on_order)

    def describe(self) -> None:
        if self._config.description:
            self._link.publish(
                self._topics.plant("network"), self._config.description.encode(), retain=True
            )

    def show(self, time: float, wall_time: float, references: dict[str, float]) -> None:
        self._time, plant = time, self._plant
        if not self._config.description or wall_time - self._shown_at < _STATE_EVERY:
            return
        self._shown_at = wall_time
        index = plant.network.link_index
        switches = (
            plant.engine.switch(index[name]) for name in sorted(plant.network.switched_links)
        )
        state = PlantState(
            **self._stamper.stamp(time, self._stamper.boot),
            power_w=sum(pump.power for pump in plant.pumps.values()),
            pressure_bar=np.round(plant.pressures, 4).tolist(),
            flow_m3h=np.round(plant.flows, 3).tolist(),
            reference_bar=references,
            opening={name: motor.opening for name, motor in plant.motors.items()},
            demand_factor=self._demand_factor,
            switches=[Switch(link=s.link, status=s.status, setting=s.setting) for s in switches],
            faults=[fault.label for fault in self.faults if fault.acts_at(time)],
        )
        self._link.publish(self._topics.plant("state"), state.encode())

    def _on_order(self, _topic: str, payload: bytes) -> None:
        order = self._inbox.receive("dashboard", payload, signed=False)
        if (
            order is None
            or order.clock != self._stamper.boot
            or self._time > order.time_s + order.valid_for_s
        ):
            return
        action, target, value, stations = (
            order.action,
            order.target,
            order.value,
            self._config.stations,
        )
        if not 0 <= value <= PlantOrder.MOST.get(action, 0.0):
            return
        if action in ("cut", "delay", "restore"):
            if target is None or target in stations:
                self._change_link(order)
            return
        if action == "demand":
            self._demand_factor = value
            self._plant.engine.set_demand_factor(value)
        elif action == "reference":
            self.references |= {
                n: value for n, s in stations.items() if s.reference and target in (None, n)
            }
        else:
            for name, motor in self._plant.motors.items():
                if target in (None, name) and name not in stations:
                    motor.ordered = value
        self._recorder.note(self._time, "order", action=action, target=target, value=value)

    def _change_link(self, order: PlantOrder) -> None:
        """A new order for a link ends the link faults that act on it now."""
        kept = []
        for fault in self.faults:
            ends = (
                fault.acts_at(self._time)
                and fault.is_of_a_link
                and order.target in (None, fault.target)
            )
            if ends:
                self._recorder.note(self._time, "restored", fault=fault.label)
            else:
                kept.append(fault)
        if order.action in ("cut", "delay"):
            kind = "cut" if order.action == "cut" else f"delay={order.value:g}s"
            label = f"{kind}:{order.target or 'all'}"
            kept.append(
                Fault(order.action, order.target, order.value, start=self._time, label=label)
            )
            self._recorder.note(self._time, "fault", fault=label)
        self.faults = kept
