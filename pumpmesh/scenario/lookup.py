"""Errors about names in a scenario."""

from collections.abc import Collection
from dataclasses import dataclass

from topology.errors import InputError, suggestion


@dataclass(frozen=True)
class Source:
    """Where a scenario came from, for messages."""

    name: str
    network_file: str | None = None

    def error(self, place: str, cause: str) -> InputError:
        return InputError(f"{self.name}: {place}: {cause}")

    def known(self, place: str, what: str, name: str, known: Collection[str]) -> str:
        """The name, if it is among those that are known."""
        if name not in known:
            where = f" in {self.network_file}" if self.network_file else ""
            raise self.error(place, f'no {what} "{name}"{where}.{suggestion(name, known)}')
        return name

    def new(self, place: str, what: str, name: str, taken: Collection[str]) -> str:
        if name in taken:
            raise self.error(place, f'there is already a {what} "{name}".')
        return name
