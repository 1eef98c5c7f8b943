"""A row of the table, and the instruments that all benchmarks share."""

import multiprocessing
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import psutil

T = TypeVar("T")


class Figure(NamedTuple):
    """`against` is a limit or a peer's figure. The target is a ratio of at most `most`."""

    what: str
    measured: float
    against: float | None = None
    unit: str = ""
    most: float | None = 1.0

    @property
    def missed(self) -> bool:
        if self.against is None or self.most is None:
            return False
        return not self.measured <= self.most * self.against

    def row(self) -> str:
        def shown(value: float | None) -> str:
            if value is None:
                return ""
            return f"{value:,.0f} {self.unit}" if abs(value) >= 100 else f"{value:.3g} {self.unit}"

        ratio = f"{self.measured / self.against:.2g}" if self.against else ""
        target = f"≤ {self.most:g}" if self.against and self.most else ""
        cells = (self.what, shown(self.measured), shown(self.against), ratio, target)
        return f"| {' | '.join(c.strip() for c in cells)}{' **missed**' * self.missed} |"


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The best of some repeats."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def resident_mb(pid: int | None = None) -> float:
    return float(psutil.Process(pid).memory_info().rss) / 1e6


def peak_mb() -> float:
    """Of this process. Linux only: getrusage would count the parent's peak too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def alone(work: Callable[..., T], *arguments: Any) -> T:
    """In a fresh process, so that its memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def for_seeds(work: Callable[[int], T], seeds: Iterable[int]) -> list[T]:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(work, seeds))


def public_network(name: str) -> Path:
    path = Path(os.environ.get("PUMPMESH_NETWORKS", "."), f"{name}.inp")
    if not path.is_file():
        raise SystemExit(f"{path} is missing. Set PUMPMESH_NETWORKS: see docs/development.md.")
    return path
