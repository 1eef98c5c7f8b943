"""Runs one agent as this process, until it is told to stop.

A run starts its agents as `python -m agents.process CONFIG`. Those end when their standard input
does, so none outlives its parent.
"""

import asyncio
import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, TypeVar

from agents.config import ConfigError, PumpConfig, read_table, validate
from agents.logs import configure_logs
from agents.pump import PumpAgent
from broker.mqtt import MqttLink


T = TypeVar("T")


def run_to_the_end(work: Coroutine[Any, Any, T]) -> T | None:
    """SIGINT and SIGTERM cancel the work. An exception in a callback is raised from here."""

    async def main() -> T | None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)
        failures: list[BaseException] = []

        def fail(_loop: object, context: dict[str, Any]) -> None:
            # An agent that has lost its state must die, so that its drive goes to the safe state.
            failures.append(context.get("exception") or RuntimeError(context["message"]))
            task.cancel()

        loop.set_exception_handler(fail)
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # Windows
                loop.add_signal_handler(number, task.cancel)
        await asyncio.wait([task])
        if failures:
            raise failures[0]
        return None if task.cancelled() else task.result()

    # Not the default on Windows, whose own loop cannot watch paho's socket.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main())


def run_agent(path: Path, json_logs: bool = False, supervised: bool = False) -> None:
    table = read_table(path)
    kind = table.get("agent", "pump")
    configure_logs(str(table.get("name", kind)), json_logs, logging.ERROR if supervised else logging.INFO)
    run_to_the_end(_serve(kind, table, path, supervised))


async def _serve(kind: str, table: dict[str, Any], path: Path, supervised: bool) -> None:
    from_parent = _follow_parent() if supervised else None
    if kind == "plant":
        # Only this agent may load the simulator.
        from agents.plant.launch import serve_plant

        await serve_plant(table, path, from_parent)
        return
    config = validate(PumpConfig, table, path)
    coordination = MqttLink(config.coordination_link or config.field_link)
    agent = PumpAgent(config, MqttLink(config.field_link), coordination)
    agent.start()
    try:
        await asyncio.Event().wait()
    finally:
        await agent.stop()


def _follow_parent() -> asyncio.Queue[str]:
    """The lines of standard input. At its end, the present task is cancelled."""
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    lines: asyncio.Queue[str] = asyncio.Queue()
    assert task is not None

    def read() -> None:
        with contextlib.suppress(RuntimeError):  # the loop has already closed
            while line := os.read(0, 1):
                loop.call_soon_threadsafe(lines.put_nowait, line.decode())
            loop.call_soon_threadsafe(task.cancel)

    threading.Thread(target=read, daemon=True).start()
    return lines


if __name__ == "__main__":
    try:
        run_agent(Path(sys.argv[1]), supervised=True)
    except (ConfigError, RuntimeError) as error:
        sys.exit(str(error))
