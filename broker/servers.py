"""Brokers as child processes on loopback, which a simulation can kill and start again."""

import asyncio
import contextlib
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from broker.link import BrokerError

_START_TIMEOUT = 30.0


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def find_mosquitto() -> str | None:
    return shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))


class BrokerProcess:
    def __init__(self, command: Sequence[str], port: int, tls: bool = False) -> None:
        self.port = port
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{port}"
        self._command = command
        self._process: subprocess.Popen[bytes] | None = None

    @classmethod
    def embedded(cls) -> "BrokerProcess":
        port = free_port()
        return cls([sys.executable, "-P", "-m", "broker.embedded", str(port)], port)

    @classmethod
    def mosquitto(cls, settings: Path, port: int, tls: bool = False) -> "BrokerProcess":
        program = find_mosquitto()
        if program is None:
            raise BrokerError("Mosquitto is not installed. On Debian: apt install mosquitto")
        return cls([program, "-c", str(settings)], port, tls)

    @property
    def died(self) -> bool:
        return self._process is not None and self._process.poll() is not None

    async def start(self) -> None:
        self._process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the parent, which then stops this in order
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
            process.communicate()
