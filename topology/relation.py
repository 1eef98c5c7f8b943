"""R: how far each pump's lift falls when the supply rises by one bar.

It equals (B·G_L)⁺·B·G_S·1 (Mølgaard and Pétursson, eq. 4.29), but follows in linear time from
the zones: a pump's entry is the rise of its suction zone less the rise of its discharge zone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from topology.errors import listing
from topology.links import ControlValve, Pump
from topology.network import Network
from topology.zones import Zone, Zones, find_zones


@dataclass
class SupplyGroup:
    """The supply pumps of one zone. They move together, and the first is the lead."""

    pumps: list[str]
    zones: list[Zone]  # those that rise with it
    weights: dict[str, float] = field(default_factory=dict)  # R, where it is not zero


@dataclass
class Relation:
    zones: Zones
    groups: list[SupplyGroup]
    R: dict[str, float]
    inexact: list[str]  # each way in which raising the supply changes a flow


def find_relation(network: Network, supply: Sequence[str], others: Sequence[str]) -> Relation:
    """R for the `others`: the pumps that hold a pressure or a flow, whatever the supply does."""
    zones = find_zones(network)
    commanded = {*supply, *others}
    held = {zones.after(network.link(pump)).number for pump in others}

    group_of: dict[int, SupplyGroup] = {}
    for pump in supply:
        zone = zones.after(network.link(pump))
        group_of.setdefault(zone.number, SupplyGroup([], [zone])).pumps.append(pump)
    groups = list(group_of.values())

    inexact = []
    for group in groups:
        for zone in group.zones:  # grows as it is walked
            inexact += _leaks(zone, group)
            for link in zones.leaving[zone.number]:
                if link.id in commanded:
                    continue
                beyond = zones.after(link)
                if isinstance(link, ControlValve) and link.type != "PSV":
                    continue  # a PRV or FCV that regulates takes up the rise and keeps its flow
                free = not beyond.has_free_surface and beyond.number not in held
                if isinstance(link, Pump) and free and beyond.number not in group_of:
                    group_of[beyond.number] = group
                    group.zones.append(beyond)
                elif group_of.get(beyond.number) is not group:
                    inexact.append(f"{link.id} passes more when {group.pumps[0]} lifts more")
    for link in zones.borders:
        into = group_of.get(zones.after(link).number)
        if (
            into
            and link.id not in commanded
            and into is not group_of.get(zones.before(link).number)
        ):
            inexact.append(f"{link.id} passes less when {into.pumps[0]} lifts more")

    weights = dict.fromkeys(others, 0.0)
    for pump in others:
        link = network.link(pump)
        if zones.before(link) is zones.after(link):
            inexact.append(f"water can bypass {pump}")
            continue
        for zone, sign in ((zones.before(link), 1.0), (zones.after(link), -1.0)):
            if rising := group_of.get(zone.number):
                rising.weights[pump] = rising.weights.get(pump, 0.0) + sign
                weights[pump] += sign
    return Relation(zones, groups, weights, inexact)


def _leaks(zone: Zone, group: SupplyGroup) -> list[str]:
    place = f"the supply zone of {group.pumps[0]}"
    reasons = []
    if zone.tanks:
        reasons.append(f"{place} has a tank: {listing(zone.tanks)}")
    if zone.reservoirs:
        reasons.append(f"{place} is open to {listing(zone.reservoirs)}")
    if zone.outflows:
        reasons.append(f"{place} has outflow that depends on pressure: {listing(zone.outflows, 3)}")
    return reasons
