"""Who may publish and read what. These lists are what makes the coordination link one-way."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from broker.topics import Topics, escape


@dataclass(frozen=True)
class Account:
    username: str
    reads: Sequence[str]
    writes: Sequence[str]


def pump_account(topics: Topics, name: str, hears: Iterable[str], leads: bool) -> Account:
    """`hears` is those whose derivatives a lead takes, or the lead whose set-point it follows."""
    return Account(
        f"pump-{escape(name)}",
        reads=[
            topics.of(name, "sample"),
            topics.of(name, "order"),
            *(topics.of(other, "derivative" if leads else "setpoint") for other in hears),
        ],
        writes=[
            topics.of(name, "command"),
            topics.of(name, "status"),
            topics.of(name, "setpoint" if leads else "derivative"),
        ],
    )


def plant_account(topics: Topics) -> Account:
    return Account(
        "plant",
        reads=[topics.every("command"), topics.every("status"), topics.plant("order")],
        writes=[topics.every("sample"), *map(topics.plant, ("status", "state", "network"))],
    )


def bridge_account(topics: Topics, bridge: str, pumps: Sequence[str]) -> Account:
    return Account(
        f"bridge-{escape(bridge)}",
        reads=[topics.of(pump, "command") for pump in pumps],
        writes=[topics.bridge_status(bridge), *(topics.of(pump, "sample") for pump in pumps)],
    )


def viewer_account(topics: Topics) -> Account:
    return Account("viewer", reads=[f"{topics.root}/#"], writes=[])


def operator_account(topics: Topics) -> Account:
    orders = [topics.every("order"), topics.plant("order")]
    return Account("operator", reads=[f"{topics.root}/#"], writes=orders)
