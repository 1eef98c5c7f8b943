"""The main job, as a user starts it."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator

import pumpmesh
from benchmarks.figure import Figure, seconds


def _command(*options: str) -> None:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "pumpmesh", "run", "waterwall", "--out", out, *options]
        subprocess.run(command, check=True, capture_output=True)


def figures() -> Iterator[Figure]:
    phases = {
        name: pumpmesh.run("waterwall", settings={"optimizer.name": name}).summary["phases"]
        for name in ("auto", "thesis")
    }
    for name, limit in (("auto", 0.1), ("thesis", 0.5)):
        gap = max(abs(phase["gap_percent"]) for phase in phases[name])
        yield Figure(f"`{name}`: power off the optimum at the worst phase's end", gap, limit, "%")
    settling = max(phase["settling_s"] for phase in phases["auto"])
    yield Figure("`auto`: longest time from a step to within 0.5 %", settling, 30, "s")
    yield Figure("`pumpmesh run waterwall`, one process per agent", seconds(_command, 2), 30, "s")
    yield Figure(
        "The same with `--in-process`", seconds(lambda: _command("--in-process"), 3), 5, "s"
    )
    rig = pumpmesh.run("waterwall-rig").summary["phases"]
    yield Figure(
        "`waterwall-rig`: power off the optimum at the worse phase's end",
        max(abs(phase["gap_percent"]) for phase in rig),
        1,
        "%",
    )
