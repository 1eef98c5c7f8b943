"""Charts as plotly's JSON. Only its script is used, so none of its Python is imported."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

PALETTE = ("#0b6e99", "#d1620a", "#2e8540", "#a4328a", "#6b5bd2", "#8a6d1d", "#c0392b", "#148f86")
GREY = "#444c55"
MOST_TRACES = 24
_MOST_POINTS = 3000


def time_axis(duration: float) -> tuple[float, str]:
    """Seconds in one unit of the axis, and its title."""
    return (3600.0, "Time (h)") if duration > 3 * 3600 else (1.0, "Time (s)")


def _thinned(x: ArrayLike, y: ArrayLike) -> tuple[list[float], list[float]]:
    """Keeps the highest and the lowest point of each stretch, so that no spike is lost."""
    xs, ys = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if len(xs) > _MOST_POINTS + 1:
        width = -(-2 * len(xs) // _MOST_POINTS)
        stretches = np.pad(ys, (0, -len(ys) % width), mode="edge").reshape(-1, width)
        starts = np.arange(len(stretches)) * width
        kept = np.r_[0, starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)]
        kept = np.unique(np.r_[kept, len(xs) - 1].clip(max=len(xs) - 1))
        xs, ys = xs[kept], ys[kept]
    return [float(f"{v:.7g}") for v in xs], [float(f"{v:.6g}") for v in ys]


@dataclass
class Chart:
    title: str
    x_title: str
    y_title: str
    caption: str = ""
    traces: list[dict[str, Any]] = field(default_factory=list)
    layout: dict[str, Any] = field(default_factory=dict)

    def line(
        self, name: str, x: ArrayLike, y: ArrayLike, colour: str | None = None, **style: Any
    ) -> None:
        xs, ys = _thinned(x, y)
        line = {"color": colour or PALETTE[len(self.traces) % len(PALETTE)], "width": 1.8, **style}
        # Plotly reads markup in names, and names are the user's text.
        self.traces.append(
            {"name": escape(name, quote=False), "x": xs, "y": ys, "mode": "lines", "line": line}
        )

    def dots(self, name: str, x: ArrayLike, y: ArrayLike, colour: str | None = None) -> None:
        every = slice(None, None, -(-np.size(x) // _MOST_POINTS) or 1)
        self.line(name, np.asarray(x)[every], np.asarray(y)[every], colour)
        trace = self.traces[-1]
        trace |= {"mode": "markers", "marker": {"color": trace.pop("line")["color"], "size": 5}}

    def shade(self, start: float, end: float) -> None:
        band = {"type": "rect", "yref": "paper", "x0": start, "x1": end, "y0": 0, "y1": 1}
        style = {"fillcolor": "rgba(192,57,43,0.08)", "line": {"width": 0}, "layer": "below"}
        self.layout.setdefault("shapes", []).append(band | style)

    def figure(self) -> dict[str, Any]:
        axes = {
            name: {
                "title": {"text": escape(title)},
                "gridcolor": "#e6e9ec",
                "zeroline": False,
                "automargin": True,
            }
            | self.layout.get(name, {})
            for name, title in (("xaxis", self.x_title), ("yaxis", self.y_title))
        }
        layout = {
            "height": 330,
            "margin": {"l": 70, "r": 20, "t": 10, "b": 45},
            "font": {"family": "system-ui, sans-serif", "size": 13},
            "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom"},
            "showlegend": True,
        }
        return {"data": self.traces, "layout": layout | self.layout | axes}
