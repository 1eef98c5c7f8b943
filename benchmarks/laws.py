"""The remote laws on Speedtown, and the controllers of the river station."""

from collections.abc import Iterator

import pumpmesh
from benchmarks.figure import Figure


def figures() -> Iterator[Figure]:
    town = pumpmesh.compare("speedtown")
    ours, theirs = (
        1000 * case["mean_error_m"]
        for case in (town["cases"]["predictive"], town["dcf_for_whole_interval"])
    )
    yield Figure(
        "Speedtown, mean error over whole intervals: `predictive` against the best `dcf`",
        ours,
        theirs,
        "mm",
        0.6,
    )
    station = pumpmesh.compare("river-station")
    yield Figure("Station: resonance", station["resonance_hz"], unit="Hz")
    yield Figure("What the filter takes off it", station["filter_db"], unit="dB")
    for name, cases in station["cases"].items():
        old, new, forward = cases.values()
        yield Figure(
            f"Valves close, {name}: travel of the speed signal, new controller against old",
            new["speed_travel"],
            old["speed_travel"],
        )
        yield Figure(
            "Level excursion with the feed-forwards, against without",
            forward["level_excursion_m"],
            new["level_excursion_m"],
            "m",
            0.5,
        )
        yield Figure(
            "Pressure excursion, likewise",
            forward["pressure_excursion_bar"],
            new["pressure_excursion_bar"],
            "bar",
            0.7,
        )
