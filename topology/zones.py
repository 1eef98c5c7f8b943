"""Pressure zones: the parts into which pumps and regulating valves cut a network."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from topology.graph import components
from topology.links import ControlValve, Link, Pump
from topology.network import Network
from topology.nodes import Junction, Reservoir, Tank


@dataclass
class Zone:
    number: int
    nodes: list[str] = field(default_factory=list)
    tanks: list[str] = field(default_factory=list)
    reservoirs: list[str] = field(default_factory=list)  # that it has an open path to
    outflows: list[str] = field(default_factory=list)  # where outflow depends on pressure

    @property
    def has_free_surface(self) -> bool:
        return bool(self.tanks or self.reservoirs)


@dataclass
class Zones:
    """A reservoir is a zone of its own, so that it never joins the zones around it."""

    all: list[Zone]
    of_node: dict[str, Zone]
    borders: list[Link]  # the pumps and regulating valves between zones

    @cached_property
    def leaving(self) -> dict[int, list[Link]]:
        """The borders that each zone's water leaves by."""
        links = defaultdict(list)
        for link in self.borders:
            links[self.before(link).number].append(link)
        return links

    def before(self, link: Link) -> Zone:
        return self.of_node[link.start]

    def after(self, link: Link) -> Zone:
        return self.of_node[link.end]

    def fed_from(self, zone: Zone, without: Collection[str] = ()) -> list[Zone]:
        """The zone and all that hang on it with no tank or reservoir to hold them."""
        found = {zone.number: zone}
        queue = [zone]
        while queue:
            for link in self.leaving[queue.pop().number]:
                if link.id not in without:
                    beyond = self.after(link)
                    if beyond.number not in found and not beyond.has_free_surface:
                        found[beyond.number] = beyond
                        queue.append(beyond)
        return list(found.values())


def is_border(link: Link) -> bool:
    if isinstance(link, ControlValve):
        return link.type in ("PRV", "PSV", "FCV") and link.status != "open"
    return isinstance(link, Pump)


def find_zones(network: Network) -> Zones:
    switched = network.switched_links
    passable = [link for link in network.links if not link.closed or link.id in switched]
    reservoirs = {node.id for node in network.nodes if isinstance(node, Reservoir)}
    joints, to_reservoirs, borders = [], [], []
    for link in passable:
        if is_border(link):
            borders.append(link)
        elif link.start in reservoirs or link.end in reservoirs:
            to_reservoirs.append(link)
        else:
            joints.append(link)

    parts = components(network, joints).tolist()
    zones = [Zone(number) for number in range(max(parts) + 1)]
    of_node = {node.id: zones[part] for node, part in zip(network.nodes, parts, strict=True)}
    for node in network.nodes:
        zone = of_node[node.id]
        zone.nodes.append(node.id)
        if isinstance(node, Tank):
            zone.tanks.append(node.id)
        elif isinstance(node, Reservoir):
            zone.reservoirs.append(node.id)
        elif _outflow_depends_on_pressure(node, network):
            zone.outflows.append(node.id)
    for link in to_reservoirs:
        reservoir, other = (link.start, link.end)[:: 1 if link.start in reservoirs else -1]
        if reservoir not in of_node[other].reservoirs:
            of_node[other].reservoirs.append(reservoir)
    for pipe in network.pipes.values():
        if pipe.leak_area or pipe.leak_expansion:
            of_node[pipe.end].outflows.append(pipe.id)
    return Zones(zones, of_node, borders)


def _outflow_depends_on_pressure(node: Junction, network: Network) -> bool:
    driven = network.pressure_driven is not None and node.has_consumers
    return driven or node.emitter > 0 or node.orifice is not None
