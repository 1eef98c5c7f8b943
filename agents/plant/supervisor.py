"""The plant's line to whoever started the processes, and so can kill them."""

import asyncio
import json
from typing import Literal, Protocol

Intervention = Literal["kill", "restart", "freeze", "thaw", "stop broker", "start broker"]


class Supervisor(Protocol):
    async def intervene(self, action: Intervention, agent: str) -> None:
        """Returns once it is done."""

    def progress(self, time: float) -> None: ...


class PipeSupervisor:
    """A parent process: requests go to standard output, and a line comes back for each."""

    def __init__(self, replies: asyncio.Queue[str]) -> None:
        self._replies = replies

    async def intervene(self, action: Intervention, agent: str) -> None:
        print(json.dumps({"action": action, "agent": agent}), flush=True)
        await self._replies.get()

    def progress(self, time: float) -> None:
        print(json.dumps({"time_s": time}), flush=True)
