"""A broker that needs no installing, for simulations on loopback only.

It speaks as much MQTT 3.1.1 as a run and an onlooker need: clean sessions, delivery at QoS 0,
retained messages and wills. It exists because a lockstep run is bound by its broker, and amqtt,
the Python broker to be had, took 15 s of processor time for the Water Wall's 45,000 messages.
"""

import asyncio
from typing import cast

from paho.mqtt.client import topic_matches_sub

from broker.link import BrokerError

_CONNECT, _PUBLISH, _PUBREL, _SUBSCRIBE, _UNSUBSCRIBE, _PING, _DISCONNECT = 1, 3, 6, 8, 10, 12, 14
_MAX_PACKET = 8_000_000  # bytes
_MAX_BACKLOG = 16_000_000  # for one client that does not read; beyond it, messages are dropped
_MAX_TOPICS = 100_000


def _packet(first: int, body: bytes) -> bytes:
    head, length = [first], len(body)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length]) + body


def _field(body: bytes, at: int) -> tuple[bytes, int]:
    """A field that begins with its length, and where the next one starts."""
    end = at + 2 + (body[at] << 8 | body[at + 1])
    if end > len(body):
        raise IndexError
    return body[at + 2 : end], end


def _message(topic: bytes, payload: bytes, retained: bool) -> bytes:
    return _packet(0x30 | retained, len(topic).to_bytes(2) + topic + payload)


class _Session(asyncio.Protocol):
    def __init__(self, broker: "EmbeddedBroker") -> None:
        self._broker = broker
        self._buffer = bytearray()
        self._will: tuple[bytes, bytes, bool] | None = None
        self.filters: set[str] = set()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._broker.sessions.add(self)

    def connection_lost(self, _error: Exception | None) -> None:
        self._broker.sessions.discard(self)
        self._broker.routes.clear()
        if self._will and self._broker.is_running:
            self._broker.route(*self._will)

    def send(self, packet: bytes) -> None:
        if (
            not self.transport.is_closing()
            and self.transport.get_write_buffer_size() < _MAX_BACKLOG
        ):
            self.transport.write(packet)

    def data_received(self, data: bytes) -> None:
        buffer = self._buffer
        buffer += data
        while len(buffer) >= 2:
            length = 0
            for at in range(1, min(len(buffer), 5)):
                length |= (buffer[at] & 127) << 7 * (at - 1)
                if buffer[at] < 128:
                    break
            if length > _MAX_PACKET or (at == 4 and buffer[at] > 127):
                self.transport.abort()
                return
            if buffer[at] > 127 or len(buffer) <= at + length:
                return
            first, body = buffer[0], bytes(buffer[at + 1 : at + 1 + length])
            del buffer[: at + 1 + length]
            try:
                self._handle(first, body)
            except (IndexError, UnicodeError):
                self.transport.abort()
                return

    def _handle(self, first: int, body: bytes) -> None:
        kind = first >> 4
        if kind == _PUBLISH:
            topic, at = _field(body, 0)
            if qos := first >> 1 & 3:
                self.send(_packet(0x40 if qos == 1 else 0x50, body[at : at + 2]))
                at += 2
            self._broker.route(topic, body[at:], bool(first & 1))
        elif kind == _CONNECT:
            self._connect(body)
        elif kind in (_SUBSCRIBE, _UNSUBSCRIBE):
            self._change_filters(body, adding=kind == _SUBSCRIBE)
        elif kind == _PUBREL:
            self.send(_packet(0x70, body[:2]))
        elif kind == _PING:
            self.send(_packet(0xD0, b""))
        else:
            self._will = None if kind == _DISCONNECT else self._will
            self.transport.close()

    def _connect(self, body: bytes) -> None:
        _, at = _field(body, 0)
        level, flags = body[at], body[at + 1]
        if level not in (3, 4):
            self.send(_packet(0x20, b"\0\1"))
            self.transport.close()
            return
        _, at = _field(body, at + 4)
        if flags & 0x04:
            topic, at = _field(body, at)
            topic.decode()
            self._will = (topic, _field(body, at)[0], bool(flags & 0x20))
        self.send(_packet(0x20, b"\0\0"))

    def _change_filters(self, body: bytes, adding: bool) -> None:
        named, at = [], 2
        while at < len(body):
            pattern, at = _field(body, at)
            named.append(pattern.decode())
            at += adding  # the QoS that it asks for
        self._broker.routes.clear()
        if not adding:
            self.filters.difference_update(named)
            self.send(_packet(0xB0, body[:2]))
            return
        self.filters.update(named)
        self.send(_packet(0x90, body[:2] + bytes(len(named))))
        for topic, payload in self._broker.retained.items():
            if _matches(set(named), topic.decode()):
                self.send(_message(topic, payload, retained=True))


def _matches(filters: set[str], topic: str) -> bool:
    wildcards = (pattern for pattern in filters if "+" in pattern or "#" in pattern)
    return topic in filters or any(topic_matches_sub(pattern, topic) for pattern in wildcards)


class EmbeddedBroker:
    """It takes a free port, and the same one again after a `stop`."""

    died = False

    def __init__(self) -> None:
        self.port = 0
        self.sessions: set[_Session] = set()
        self.retained: dict[bytes, bytes] = {}
        self.routes: dict[bytes, list[_Session]] = {}
        self._server: asyncio.Server | None = None

    @property
    def url(self) -> str:
        return f"mqtt://127.0.0.1:{self.port}"

    @property
    def is_running(self) -> bool:
        return self._server is not None

    async def start(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            self._server = await loop.create_server(lambda: _Session(self), "127.0.0.1", self.port)
        except OSError as error:
            raise BrokerError(f"the embedded broker cannot listen: {error.strerror}.") from None
        self.port = self._server.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        """As if it were killed: nobody is told, and nothing is kept."""
        if server := self._server:
            self._server = None
            server.close()
            for session in list(self.sessions):
                session.transport.abort()
            self.retained.clear()
            await asyncio.sleep(0)

    def route(self, topic: bytes, payload: bytes, retain: bool) -> None:
        if topic not in self.routes:
            if len(self.routes) >= _MAX_TOPICS:
                self.routes.clear()
            name = topic.decode()
            self.routes[topic] = [s for s in self.sessions if _matches(s.filters, name)]
        if retain:
            self.retained.pop(topic, None)
            if payload and len(self.retained) < _MAX_TOPICS:
                self.retained[topic] = payload
        packet = _message(topic, payload, retained=False)
        for session in self.routes[topic]:
            session.send(packet)
