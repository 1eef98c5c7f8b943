"""What a supply agent hears on the coordination link, and how old it is."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence

from agents.config import PumpConfig
from agents.control.signals import News, Terms
from broker.faults import FaultyPath
from broker.inbox import Inbox
from broker.link import Link
from broker.messages import Derivative, Sample, Setpoint
from broker.topics import Topics

_QUEUE = 4  # messages kept for each sender between two samples; the newest stay
_CLOCK_DRIFT = 1e-3  # s/s that two controllers' clocks may differ by


class _Sender:
    def __init__(self) -> None:
        self.queue: deque[tuple[Derivative | Setpoint, bytes]] = deque(maxlen=_QUEUE)
        self.arrived_at: tuple[str, float] | None = None  # clock and time of its last message
        self.absent = False  # waiting for it has been in vain
        self.path: FaultyPath | None = None
        self.clock = ""
        self.least_offset = 0.0


class Listener:
    def __init__(
        self, config: PumpConfig, link: Link, dropped: Counter[str], on_arrival: Callable[[], None]
    ) -> None:
        self._name = config.name
        self._on_arrival = on_arrival
        leads = config.control.role == "lead"
        self._inbox: Inbox[Derivative] | Inbox[Setpoint] = (
            Inbox(Derivative, dropped) if leads else Inbox(Setpoint, dropped)
        )
        self._senders = {name: _Sender() for name in config.control.hears}
        self.news = {name: News() for name in config.control.hears}
        self._name_of = {
            Topics(config.site).of(name, "derivative" if leads else "setpoint"): name
            for name in config.control.hears
        }
        for topic in self._name_of:
            link.subscribe(topic, self._on_message)

    def _on_message(self, topic: str, payload: bytes) -> None:
        name = self._name_of[topic]
        if message := self._inbox.decode(name, payload):
            sender = self._senders[name]
            sender.queue.append((message, payload))
            sender.arrived_at, sender.absent = (message.clock, message.time_s), False
            self._on_arrival()

    def awaited(self, names: Sequence[str] | None, clock: str, since: float) -> list[str]:
        """Those who have published since then, and whose message is still on its way."""
        return [
            name
            for name in (self._senders if names is None else names)
            if (sender := self._senders.get(name))
            and not sender.absent
            and not (sender.arrived_at and sender.arrived_at >= (clock, since))
        ]

    def give_up_on(self, names: Iterable[str]) -> None:
        for name in names:
            self._senders[name].absent = True

    def update(self, sample: Sample, dt: float) -> None:
        """Bring `news` up to this sample."""
        lockstep = sample.lockstep
        for name, sender in self._senders.items():
            self.news[name].age += dt
            sender.least_offset += _CLOCK_DRIFT * dt
            arrived = []
            while sender.queue:
                first = sender.queue[0][0]
                if lockstep and (first.clock, first.time_s) == (sample.clock, sample.time_s):
                    break  # whether it came in time for this tick is a race, so it never does
                arrived.append(sender.queue.popleft())
            messages: Iterable[Derivative | Setpoint | None] = (message for message, _ in arrived)
            if lockstep and (lockstep.coordination or sender.path):
                sender.path = sender.path or FaultyPath(lockstep.seed, name, self._name)
                payloads = (payload for _, payload in arrived)
                survivors = sender.path.carry(payloads, sample.time_s, lockstep.coordination)
                messages = (self._inbox.decode(name, payload) for payload in survivors)
            for message in messages:
                if message and self._inbox.admit(name, message):
                    self._take(self.news[name], message, self._age(sender, message, sample))

    @staticmethod
    def _age(sender: _Sender, message: Derivative | Setpoint, sample: Sample) -> float:
        offset = sample.time_s - message.time_s
        if message.clock == sample.clock:
            return max(offset, 0.0)
        # On another clock, only the delay beyond that of the quickest message can be seen.
        clocks = message.clock + sample.clock
        if clocks != sender.clock or offset < sender.least_offset:
            sender.clock, sender.least_offset = clocks, offset
        return offset - sender.least_offset

    @staticmethod
    def _take(news: News, message: Derivative | Setpoint, age: float) -> None:
        news.failed = message.quality == "bad"
        if message.quality != "good":
            return
        news.age = age
        if isinstance(message, Setpoint):
            news.setpoint = message.lift_bar
        else:
            news.terms = Terms(message.power_w_per_bar, message.penalty_w_per_bar)
