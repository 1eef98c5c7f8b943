"""A link over MQTT: paho's client, driven by the asyncio loop."""

import asyncio
import contextlib
import logging
import random
import socket
import ssl
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from broker.endpoint import Endpoint, split_url
from broker.link import BrokerError, Link

log = logging.getLogger(__name__)

_KEEPALIVE = 10  # s
_HANDSHAKE_TIMEOUT = 5.0
_FIRST_RETRY, _LAST_RETRY = 0.1, 5.0
_MAX_WAITING = 10_000  # topics


class MqttLink(Link):
    """Messages go at QoS 0: the next sample replaces a lost one sooner than a retry would."""

    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__()
        self.endpoint = endpoint
        self.problem: str | None = None  # why the last attempt failed
        self._tls = endpoint.tls()
        self._password = endpoint.password() if endpoint.username else None
        self._client: Client | None = None
        self._task: asyncio.Task[None] | None = None
        self._socket: Any = None
        self._lost = asyncio.Event()
        self._attempted = asyncio.Event()
        self._received: list[MQTTMessage] = []
        self._accepted = self._quiet = False
        self._congested = False
        self._waiting: dict[str, tuple[bytes, bool]] = {}  # the newest for each topic

    def open(self) -> None:
        self._task = asyncio.create_task(self._stay_connected())

    async def open_or_fail(self) -> None:
        """For tools, which should say at once that a broker is not there."""
        self._quiet = True
        self.open()
        await self._attempted.wait()
        self._quiet = False
        if not self.connected:
            await self.close()
            raise BrokerError(f"cannot use the broker at {self.endpoint.url}: {self.problem}.")

    async def close(self) -> None:
        self.on_change = lambda: None
        if self._client and self.connected:
            if self.will:
                self.publish(self.will.topic, self.will.payload, retain=True)
            self._client.disconnect()
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        if not self.connected or self._client is None:
            return
        if not self._congested:
            self._client.publish(topic, payload, retain=retain)
            self._watch_socket()
        elif topic in self._waiting or len(self._waiting) < _MAX_WAITING:
            self._waiting[topic] = (payload, retain)

    async def _stay_connected(self) -> None:
        pause = _FIRST_RETRY
        while True:
            began, before = asyncio.get_running_loop().time(), self.problem
            try:
                await self._session()
            except ssl.SSLCertVerificationError as error:
                self.problem = f"its certificate does not verify ({error.verify_message})"
            except OSError as error:
                self.problem = (error.strerror or str(error)).lower()
            self._attempted.set()
            if (self.problem != before or self._accepted) and not self._quiet:
                log.warning("no link to %s: %s", self.endpoint.url, self.problem)
            if self._accepted and asyncio.get_running_loop().time() - began > 1:
                pause = _FIRST_RETRY
            await asyncio.sleep(pause * random.uniform(0.5, 1))  # not all agents at once
            pause = min(2 * pause, _LAST_RETRY)

    async def _session(self) -> None:
        loop = asyncio.get_running_loop()
        client = self._new_client()
        self._accepted = False
        host, port, _ = split_url(self.endpoint.url)
        await asyncio.to_thread(client.connect, host, port, _KEEPALIVE)
        self._client, self._socket = client, client.socket()
        self._lost.clear()
        self.problem = "it closed the connection"
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            loop.add_reader(self._socket, self._read)
            client.on_socket_close = lambda *_: self._release_socket()
            deadline = loop.time() + _HANDSHAKE_TIMEOUT
            while not self._lost.is_set():
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(1):
                        await self._lost.wait()
                client.loop_misc()
                self._watch_socket()
                if not self._accepted and loop.time() > deadline:
                    raise OSError("it does not answer as an MQTT broker")
        finally:
            self._release_socket()
            self._set_connected(False)

    def _new_client(self) -> Client:
        # A random id: with a fixed one, any other client could take this session over.
        name = f"pumpmesh{random.SystemRandom().getrandbits(56):014x}"
        client = Client(CallbackAPIVersion.VERSION2, name, reconnect_on_failure=False)
        if self.endpoint.username:
            client.username_pw_set(self.endpoint.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self.will:
            client.will_set(self.will.topic, self.will.payload, retain=True)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = lambda _client, _data, message: self._received.append(message)
        return client

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: Any, _: Any) -> None:
        if reason.is_failure:
            self.problem = f"it refuses the login ({str(reason).lower()})"
        elif self.filters:
            client.subscribe([(topic, 0) for topic in self.filters])
        else:
            self._accepted = True

    def _on_subscribe(self, *_: Any) -> None:
        self._accepted = True

    def _read(self) -> None:
        client = self._client
        while client and self._socket:
            try:
                client.loop_read()
            except (ValueError, IndexError, OSError):  # not MQTT, or not UTF-8 in a topic
                self._release_socket()
            if self._accepted and not self.connected and self._socket:
                log.info("linked to %s", self.endpoint.url)
                self._set_connected(True)
                self._attempted.set()
            # Handled here, not in paho's callback, where an answer could only be queued.
            while self._received:
                message = self._received.pop(0)
                self.deliver(message.topic, bytes(message.payload), message.retain)
            self._watch_socket()
            # TLS may hold decrypted bytes that the socket will not announce again.
            if not (isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()):
                return

    def _watch_socket(self) -> None:
        if self._socket and self._client and self._client.want_write() and not self._congested:
            self._congested = True
            asyncio.get_running_loop().add_writer(self._socket, self._write)

    def _write(self) -> None:
        assert self._client is not None
        self._client.loop_write()
        if self._socket and not self._client.want_write():
            self._congested = False
            asyncio.get_running_loop().remove_writer(self._socket)
            waiting, self._waiting = self._waiting, {}
            for topic, (payload, retain) in waiting.items():
                self.publish(topic, payload, retain)

    def _release_socket(self) -> None:
        if self._socket:
            loop = asyncio.get_running_loop()
            loop.remove_reader(self._socket)
            loop.remove_writer(self._socket)
            self._socket.close()
        self._socket, self._congested = None, False
        self._waiting.clear()
        self._lost.set()
