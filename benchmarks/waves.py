"""The elastic engine beside rthym-moc."""

import time
from collections.abc import Iterator
from typing import Any

import rthym_moc

from benchmarks.figure import Figure
from sim_plant.elastic.engine import ElasticEngine
from sim_plant.engine import Floats
from topology.links import Pipe
from topology.network import Network
from topology.nodes import Demand, Junction, Reservoir

FOOT, GPM = 0.3048, 0.22712471  # in m and m³/h
_WAVE_SPEED = 4000 * FOOT  # rthym-moc's, for a rigid wall
_STEP = 0.001


def rthym_model(network: Network, heads: Floats, flows: Floats) -> Any:
    """For Hazen-Williams pipes between reservoirs and junctions."""
    solver = rthym_moc.MOCSolver()
    for node, head in zip(network.nodes, heads, strict=True):
        item = rthym_moc.NodeInput()
        item.id, item.head = node.id, head / FOOT
        item.type = "Junction" if isinstance(node, Junction) else "PressureBoundary"
        item.demand = node.base_demand / GPM if isinstance(node, Junction) else 0.0
        solver.add_node(item)
    for pipe, flow in zip(network.pipes.values(), flows, strict=True):
        item = rthym_moc.PipeInput()
        item.id, item.from_node, item.to_node = f"pipe {pipe.id}", pipe.start, pipe.end
        item.length, item.diameter = pipe.length / FOOT, pipe.diameter / 0.0254
        item.roughness, item.flow_gpm = pipe.roughness, flow / GPM
        solver.add_pipe(item)
    return solver


def update_rates(points: int) -> tuple[float, float]:
    """Grid points a second, ours and theirs, as the flow in one pipe is halved."""
    length, steps = (points - 1) * _STEP * _WAVE_SPEED, 100_000_000 // points
    pipe = Pipe("P", "R", "End", length, 0.3, "hazen-williams", 130, wave_speed=_WAVE_SPEED)
    network = Network((Reservoir("R", 150), Junction("End", demands=(Demand(100),))), (pipe,))
    engine = ElasticEngine(network, _STEP)
    peer = rthym_model(network, engine.heads(), engine.flows())
    peer.set_demand_schedule("End", [(0, 100 / GPM), (_STEP, 50 / GPM)])
    engine.advance(_STEP)
    engine.set_demand_factor(0.5)
    began = time.perf_counter()
    engine.advance(steps * _STEP)
    between = time.perf_counter()
    peer.run(total_time=steps * _STEP, dt=_STEP, usf_tau=_STEP, k_bru=0)
    return points * steps / (between - began), points * steps / (time.perf_counter() - between)


def figures() -> Iterator[Figure]:
    for points in (100, 10_000):
        ours, theirs = map(max, zip(*(update_rates(points) for _ in range(3)), strict=True))
        yield Figure(
            f"Elastic engine, {points:,} points: one point's update, against rthym-moc",
            1e9 / ours,
            1e9 / theirs,
            "ns",
        )
