"""Builds the network that a scenario describes, before its edits and agents."""

import math
from collections import defaultdict, deque
from dataclasses import replace

from pumpmesh.scenario import network_schema as n
from pumpmesh.scenario.lookup import Source
from pumpmesh.scenario.schema import ScenarioFile
from topology.errors import listing
from topology.graph import unsupplied_nodes
from topology.links import ControlValve, Friction, Link, Pipe, Pump, Valve
from topology.network import Network, PressureDriven
from topology.nodes import Demand, Junction, Node, Orifice, Reservoir, Tank, Weir
from topology.schedule import Pattern


def build_network(spec: ScenarioFile, base: Network, source: Source) -> Network:
    """`base` is the network file's, or an empty one."""
    options = spec.network
    patterns = base.patterns | {
        name: Pattern(table.multipliers, table.step, table.start, table.smooth)
        for name, table in spec.patterns.items()
    }
    if options.smooth_patterns is not None:
        # A tariff or a pump's timetable really does step.
        pumps = base.pumps.values()
        steps = {options.price_pattern or base.price_pattern}
        steps |= {pump.speed_pattern for pump in pumps} | {pump.price_pattern for pump in pumps}
        patterns |= {
            name: replace(pattern, smooth=options.smooth_patterns)
            for name, pattern in patterns.items()
            if name not in steps
        }
    network = replace(base, patterns=patterns)
    if options.leak_exponent is not None:
        network = replace(network, emitter_exponent=options.leak_exponent)
    if model := options.pressure_driven:
        driven = PressureDriven(model.minimum, model.required, model.exponent)
        network = replace(network, pressure_driven=driven)
    if options.price is not None:
        network = replace(network, price=options.price)
    if options.price_pattern is not None:
        name = source.known("network.price_pattern", "pattern", options.price_pattern, patterns)
        network = replace(network, price_pattern=name)

    links = _links(spec, base, source)
    elevations = _elevations(spec, base, links, source)
    nodes = [_node(name, elevations, spec, network, source) for name in spec.nodes]
    return network.with_nodes(nodes).with_links(links)


def check_network(network: Network, source: Source) -> None:
    if not network.links or not network.junctions:
        raise source.error("network", "name a `file`, or give [nodes] and [pipes].")
    if cut_off := unsupplied_nodes(network):
        raise source.error(
            "network",
            f"it is disconnected: no reservoir or tank can reach {listing(cut_off)}. "
            "Add the missing pipe, or remove what is cut off.",
        )
    for link in network.links:
        if isinstance(link, ControlValve) and link.type in ("PRV", "PSV"):
            held = link.end if link.type == "PRV" else link.start
            if held not in network.junctions:
                raise source.error(f"valves.{link.id}", f"{held} must be a junction to be held.")


def emitter_coefficient(outflow: n.Outflow, network: Network) -> float:
    return outflow.flow / math.pow(outflow.at, network.emitter_exponent)


def _links(spec: ScenarioFile, base: Network, source: Source) -> list[Link]:
    nodes = {*base.node_index, *spec.nodes}
    taken = set(base.link_index)
    links: list[tuple[str, Link]] = [("pipes", _pipe(*item)) for item in spec.pipes.items()]
    links += [("valves", _valve(*item)) for item in spec.valves.items()]
    links += [
        ("pumps", Pump(name, table.start, table.end))
        for name, table in spec.pumps.items()
        if table.start and table.end
    ]
    for section, link in links:
        place = f"{section}.{link.id}"
        taken.add(source.new(place, "link", link.id, taken))
        source.known(f"{place}.from", "node", link.start, nodes)
        source.known(f"{place}.to", "node", link.end, nodes)
        if link.start == link.end:
            raise source.error(place, "`from` and `to` are the same node.")
    return [link for _, link in links]


def _pipe(name: str, table: n.PipeTable) -> Pipe:
    laws: dict[Friction, float | None] = {
        "fixed": table.friction_factor,
        "darcy-weisbach": table.roughness,
        "hazen-williams": table.hazen_williams,
        "chezy-manning": table.manning,
    }
    friction, roughness = next((law, value) for law, value in laws.items() if value is not None)
    return Pipe(
        name,
        table.start,
        table.end,
        table.length,
        table.diameter,
        friction,
        roughness,
        table.form_loss,
        table.check_valve,
        table.closed,
        wave_speed=table.wave_speed,
    )


def _valve(name: str, table: n.ThrottleTable | n.ControlValveTable) -> Link:
    if isinstance(table, n.ThrottleTable):
        return Valve(name, **{key: value for key, value in table if key != "type"})
    fields = {key: value for key, value in table if key != "closed"}
    return ControlValve(name, **fields, status="closed" if table.closed else "active")


def _elevations(
    spec: ScenarioFile, base: Network, links: list[Link], source: Source
) -> dict[str, float]:
    """A node without an elevation takes it from a neighbour, plus the `rise` of the pipe."""
    known = {node.id: node.elevation for node in base.nodes}
    for name, table in spec.nodes.items():
        source.new(f"nodes.{name}", "node", name, base.node_index)
        if not isinstance(table, n.AtmosphereTable) and table.elevation is not None:
            known[name] = table.elevation
    air = {name for name, table in spec.nodes.items() if isinstance(table, n.AtmosphereTable)}
    near: dict[str, list[tuple[str, float | None, str]]] = defaultdict(list)
    for link in links:
        rise = spec.pipes[link.id].rise if isinstance(link, Pipe) else None
        if not air & {link.start, link.end}:
            near[link.start].append((link.end, rise, link.id))
            near[link.end].append((link.start, None if rise is None else -rise, link.id))
        elif rise:
            raise source.error(f"pipes.{link.id}.rise", "a pipe to the atmosphere cannot rise.")

    # Pipes that state a rise are followed before links that only do not say.
    found: dict[str, float] = {}
    unseeded = ((name, 0.0) for name in spec.nodes)
    queue = deque(known.items())
    while step := (queue.popleft() if queue else next(unseeded, None)):
        name, height = step
        if name in found:
            continue
        found[name] = height = known.get(name, height)
        for other, rise, link_id in near[name]:
            if rise is None:
                queue.append((other, height))
            elif abs(found.get(other, height + rise) - height - rise) > 1e-3:
                cause = f"{other} lies {found[other] - height:g} m above {name} by other pipes or "
                raise source.error(f"pipes.{link_id}.rise", cause + "elevations.")
            else:
                queue.appendleft((other, height + rise))
    return found


def _node(
    name: str, elevations: dict[str, float], spec: ScenarioFile, network: Network, source: Source
) -> Node:
    table, elevation = spec.nodes[name], elevations[name]
    if isinstance(table, n.AtmosphereTable):
        return Reservoir(name, atmosphere=True, position=table.position)
    if isinstance(table, n.TankTable):
        return Tank(
            name,
            elevation,
            table.level,
            table.min_level,
            table.max_level,
            area=table.area or math.pi * (table.diameter or 0.0) ** 2 / 4,
            can_overflow=table.can_overflow,
            weir=Weir(**dict(table.weir)) if table.weir else None,
            position=table.position,
        )
    if table.pattern:
        source.known(f"nodes.{name}.pattern", "pattern", table.pattern, network.patterns)
    if isinstance(table, n.ReservoirTable):
        return Reservoir(name, elevation, table.pattern, position=table.position)
    if table.share and not spec.network.total_demand:
        raise source.error(f"nodes.{name}.share", "this needs network.total_demand.")
    demand = table.demand + table.share * spec.network.total_demand
    orifice = None
    if table.orifice:
        orifice = Orifice(math.pi * table.orifice.diameter**2 / 4, table.orifice.coefficient)
        if (orifice.coefficient is None) != (demand > 0):
            raise source.error(
                f"nodes.{name}.orifice", "give either its coefficient, or a demand to steer it to."
            )
    return Junction(
        name,
        elevation,
        (Demand(demand, table.pattern),) if demand else (),
        emitter_coefficient(table.leak, network) if table.leak else 0.0,
        orifice,
        table.position,
    )
