"""Random schedules of coordination-link faults on the Water Wall."""

import random
from unittest.mock import patch

import pumpmesh
from agents.control.controller import PumpController
from agents.control.signals import Output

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
