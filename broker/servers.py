"""Brokers on loopback that a simulation or a test has in hand."""

import asyncio
import contextlib
import os
import shutil
import socket
import subprocess
from pathlib import Path
from typing import Protocol

from broker.link import BrokerError

_START_TIMEOUT = 30.0


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def find_mosquitto() -> str | None:
    return shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))


class Server(Protocol):
    """A broker that a simulation can kill and start again."""

    @property
    def url(self) -> str: ...

    @property
    def died(self) -> bool: ...

    async def start(self) -> None: ...

    async def stop(self) -> None: ...


class Mosquitto:
    """Mosquitto as a child process. `port` is the loopback port that its settings name."""

    def __init__(self, settings: Path, port: int, tls: bool = False) -> None:
        program = find_mosquitto()
        if program is None:
            raise BrokerError("Mosquitto is not installed. On Debian: apt install mosquitto")
        self.port = port
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{port}"
        self._folder = settings.parent
        self._command = [program, "-c", str(settings.absolute())]
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def died(self) -> bool:
        return self._process is not None and self._process.poll() is not None

    async def start(self) -> None:
        self._process = subprocess.Popen(
            self._command,
            cwd=self._folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        deadline = asyncio.get_running_loop().time() + _START_TIMEOUT
        while not self.died and asyncio.get_running_loop().time() < deadline:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
                return
            await asyncio.sleep(0.02)
        await self.stop()
        raise BrokerError(f"the broker did not start on port {self.port}.")

    async def stop(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            process.wait()
