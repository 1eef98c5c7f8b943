"""A broker in memory, for simulations in one process. It delivers at once."""

from collections import defaultdict

from broker.link import Link


class MemoryBroker:
    def __init__(self) -> None:
        self._running = True
        self._links: list[MemoryLink] = []
        self._by_topic: dict[str, list[MemoryLink]] = defaultdict(list)
        self._with_wildcards: list[MemoryLink] = []
        self._retained: dict[str, bytes] = {}

    def link(self) -> "MemoryLink":
        return MemoryLink(self)

    async def stop(self) -> None:
        self._running = False
        self._retained.clear()
        for link in self._links:
            link._set_connected(False)

    async def start(self) -> None:
        self._running = True
        for link in self._links:
            link._set_connected(True)

    def _lists_of(self, link: "MemoryLink") -> list[list["MemoryLink"]]:
        if link._wildcards:
            return [self._links, self._with_wildcards]
        return [self._links, *(self._by_topic[topic] for topic in link.filters)]

    def _join(self, link: "MemoryLink") -> None:
        for members in self._lists_of(link):
            members.append(link)
        link._set_connected(self._running)
        for topic in list(self._retained) if link._wildcards else link.filters:
            if topic in self._retained:
                link.deliver(topic, self._retained[topic], stored=True)

    def _leave(self, link: "MemoryLink") -> None:
        for members in self._lists_of(link):
            members.remove(link)

    def _route(self, topic: str, payload: bytes, retain: bool) -> None:
        if retain:
            self._retained[topic] = payload
        for link in (*self._by_topic.get(topic, ()), *self._with_wildcards):
            link.deliver(topic, payload)


class MemoryLink(Link):
    def __init__(self, broker: MemoryBroker) -> None:
        super().__init__()
        self._broker = broker
        self._is_open = False

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if self.connected:
            self._broker._route(topic, payload, retain)

    def open(self) -> None:
        self._is_open = True
        self._broker._join(self)

    async def close(self) -> None:
        if self._is_open:
            self._broker._leave(self)
            if self.will:
                self.publish(self.will.topic, self.will.payload, retain=True)
        self._is_open = self.connected = False
