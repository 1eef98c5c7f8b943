"""One agent of the Water Wall alone, fed by hand: for floods of junk and for long runs."""

import random
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pumpmesh
from agents.pump import PumpAgent
from broker.endpoint import Endpoint
from broker.memory import MemoryBroker
from broker.messages import Command, Derivative, Sample, Stamper
from pumpmesh.scenario.configs import Configs


def junk(count: int) -> Iterator[bytes]:
    """Noise, cut-off and oversized messages, and sound ones that each claim a new boot."""
    draw = random.Random(count)
    for _ in range(count):
        stamp = Stamper("C18").stamp(0.0, str(draw.random()))
        sound = Derivative(**stamp, power_w_per_bar=1.0, penalty_w_per_bar=0.0).encode()
        yield draw.choice(
            (
                draw.randbytes(80),
                sound[:-9],
                sound.replace(b"1.0", b"NaN"),
                sound * 500,
                b"[" * 300,
                sound,
            )
        )


class Bench:
    """Plays the bridge, and peers whose clocks are their own. Make it inside an event loop."""

    def __init__(self, name: str, state_file: Path | None = None) -> None:
        nowhere = Endpoint(url="mqtt://memory")
        config = Configs(pumpmesh.load("waterwall")).pump(name, nowhere, nowhere, simulated=False)
        self.config = config.model_copy(update={"state_file": state_file})
        self.time, self.peer_clock_offset, self.lift = 0.0, 5000.0, 0.1
        self._stampers = {peer: Stamper(peer) for peer in (name, *config.control.hears)}
        self.clock = self._stampers[name].boot
        self._bus = MemoryBroker()
        self._link = self._bus.link()
        self._answer: Command | None = None
        self._link.subscribe(f"pumpmesh/waterwall/field/{name}/command", self._on_command)
        self._link.open()
        self.start()

    def start(self) -> None:
        self.agent = PumpAgent(self.config, self._bus.link(), self._bus.link())
        self.agent.start()

    def _on_command(self, _topic: str, payload: bytes) -> None:
        self._answer = Command.model_validate_json(payload)
        self.lift = self.lift if self._answer.value is None else self._answer.value

    def publish(self, topic: str, payload: bytes) -> None:
        self._link.publish(f"pumpmesh/waterwall/{topic}", payload)

    def tick(self, **fields: Any) -> Command | None:
        name, self._answer = self.config.name, None
        self.time += self.config.control.period_s
        for peer in self.config.control.hears:
            stamp = self._stampers[peer].stamp(self.time + self.peer_clock_offset, peer)
            news = Derivative(**stamp, power_w_per_bar=10.0, penalty_w_per_bar=0.0)
            self.publish(f"coordination/{peer}/derivative", news.encode())
        stamp = self._stampers[name].stamp(self.time, self.clock)
        sample = Sample(**stamp, dp_bar=self.lift, flow_m3h=0.6, **fields)
        self.publish(f"field/{name}/sample", sample.encode())
        return self._answer
