"""The network as shapes on a canvas, for the report and the dashboard."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pumpmesh.report.layout import positions
from topology.links import Pipe, Pump
from topology.network import Network

_WIDTH, _MAX_HEIGHT, _MARGIN, _STUB = 900.0, 560.0, 80.0, 50.0


def drawing(
    network: Network, roles: Mapping[str, str], critical: Collection[str]
) -> dict[str, Any]:
    """`links` and `nodes` are in the network's order. A link to the atmosphere is a short stub."""
    unit = positions(network)
    extent = np.maximum(unit.max(axis=0), 1e-9)
    scale = min((_WIDTH - 2 * _MARGIN) / extent[0], (_MAX_HEIGHT - _MARGIN) / extent[1])
    height = extent[1] * scale + _MARGIN
    points = np.c_[
        (_WIDTH - extent[0] * scale) / 2 + unit[:, 0] * scale,
        height - _MARGIN / 2 - unit[:, 1] * scale,
    ]
    index = network.node_index
    crowd: Counter[tuple[int, int]] = Counter()
    links = []
    for link in network.links:
        start, end = points[index[link.start]], points[index[link.end]]
        if network.is_atmosphere(link.start):
            start = end - (_STUB, 0)
        elif network.is_atmosphere(link.end):
            end = start + np.array([_STUB, 0])
        shape: dict[str, Any] = {"id": link.id, "line": np.round([*start, *end], 1).tolist()}
        if not isinstance(link, Pipe):
            x, y = ((start + end) / 2).tolist()
            shape |= {"x": round(x, 1), "y": round(y, 1), "kind": "valve"}
            if isinstance(link, Pump):
                cell = (round(x / 30), round(y / 30))
                angle = np.degrees(np.arctan2(*(end - start)[::-1]))
                shape |= {
                    "kind": roles.get(link.id, "pump"),
                    "angle": round(float(angle)),
                    "row": crowd[cell],
                }
                crowd[cell] += 1
        links.append(shape)
    nodes = [
        {
            "id": node.id,
            "x": round(x, 1),
            "y": round(y, 1),
            "kind": "critical"
            if node.id in critical
            else "air"
            if network.is_atmosphere(node.id)
            else node.kind,
        }
        for node, (x, y) in zip(network.nodes, points.tolist(), strict=True)
    ]
    return {"width": _WIDTH, "height": round(float(height)), "links": links, "nodes": nodes}
