"""Random schedules of coordination-link faults on the Water Wall."""

import random
import sys
from collections.abc import Iterator
from unittest.mock import patch

import pumpmesh
from agents.control.controller import PumpController
from agents.control.signals import Output
from benchmarks.figure import Figure, for_seeds

_TARGETS = ("all", "all", "C2", "C16", "C18", "C25", "C32")


def random_faults(seed: int) -> list[str]:
    draw, faults = random.Random(seed), []
    for _ in range(draw.randint(1, 6)):
        share, delay = f"{draw.uniform(0.05, 0.98):.2f}", draw.expovariate(1 / 6)
        kind = draw.choice(
            (
                "cut",
                f"loss={share}",
                f"loss={share}x{draw.randint(2, 200)}",
                f"delay={delay:.1f}s~{draw.uniform(0, delay):.1f}s",
                f"duplicate={share}",
                f"reorder={share}",
                f"corrupt={share}",
                "broker",
            )
        )
        start = draw.choice(
            (0, draw.uniform(0, 550), draw.choice((200, 400)) + draw.uniform(-25, 25))
        )
        target = "all" if kind == "broker" else draw.choice(_TARGETS)
        faults.append(f"{kind}:{target}@{start:.1f}s..{start + 1 + draw.expovariate(1 / 120):.1f}s")
    return faults


def broken_promises(seed: int) -> list[str]:
    """Runs the whole experiment under one schedule. A crash is raised."""
    commands = []
    step = PumpController.step

    def watched(*arguments: object) -> Output:
        output = step(*arguments)  # type: ignore[arg-type]
        commands.append(output.command)
        return output

    with patch.object(PumpController, "step", watched):
        result = pumpmesh.run("waterwall", faults=random_faults(seed), settings={"seed": seed})
    broken = [] if result.served else [f"unserved: {result.summary['pressure']}"]
    if len(commands) != 5 * 3001 or not all(0 <= command <= 0.6 for command in commands):
        broken.append("a command was missing, or outside its limits")
    return broken


def figures() -> Iterator[Figure]:
    failed = {
        s: broken for s, broken in enumerate(for_seeds(broken_promises, range(1000))) if broken
    }
    for seed, broken in failed.items():
        print(f"seed {seed}: {random_faults(seed)}: {broken}", file=sys.stderr)
    yield Figure(
        "Of 1,000 random fault schedules, those with a crash, a command out of limits or an "
        "unserved moment",
        len(failed),
        0,
    )
