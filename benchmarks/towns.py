"""From an EPANET file to a day's run, with no tuning by hand."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import pumpmesh
from benchmarks.figure import Figure, for_seeds, public_network
from benchmarks.made_up import epanet_town


def time_short(scenario: pumpmesh.Scenario, result: pumpmesh.Result) -> float:
    """The percentage of all rows in which any critical point is 0.5 m or more under its minimum."""
    short = [
        result[f"{point}.pressure_bar"] < result[f"{pump}.reference_bar"] - 0.04905
        for pump in scenario.references
        for point in scenario.agents[pump].critical_point
    ]
    return 100 * float(np.any(short, axis=0).mean())


def converted_l_town(file: Path, folder: Path) -> pumpmesh.Scenario:
    shutil.copy(file, folder)
    edits = shutil.copy(Path(__file__).parents[1] / "docs/examples/l-town-edits.toml", folder)
    return pumpmesh.init(edits, folder / "l-town.toml", min_pressure="25m")


def _score(scenario: pumpmesh.Scenario) -> tuple[float, float]:
    result = pumpmesh.run(scenario)
    if not result.ok:
        print(f"{scenario.name}: {result.verdict}", file=sys.stderr)
    return abs(result.summary["gap_percent"]), time_short(scenario, result)


def _generated(seed: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"town-{seed}.inp")
        file.write_text(epanet_town(seed))
        return _score(pumpmesh.init(file, file.with_suffix(".toml"), min_pressure="20m"))


def _pair(name: str, gap: float, short: float) -> Iterator[Figure]:
    yield Figure(f"{name}: a day's energy off the optimum", gap, 1, "%")
    yield Figure(f"{name}: time 0.5 m or more under the minimum", short, 0.5, "%")


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        l_town = converted_l_town(public_network("L-Town"), Path(folder))
        for name, town in (("`ring-town`", pumpmesh.load("ring-town")), ("L-Town", l_town)):
            scores = [
                _score(pumpmesh.load(town, settings={"plant.engine": e}))
                for e in ("rigid", "epanet")
            ]
            yield from _pair(f"{name}, worse engine", *np.max(scores, axis=0))
    scores = for_seeds(_generated, range(50))
    for seed, (gap, short) in enumerate(scores):
        if gap > 1 or short > 0.5:
            print(f"town {seed}: {gap:.2f} % off, {short:.2f} % short", file=sys.stderr)
    yield from _pair("Worst of 50 generated towns", *np.max(scores, axis=0))
