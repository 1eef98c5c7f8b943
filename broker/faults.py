"""A path between two agents that loses, delays and damages messages, repeatably."""

import heapq
import random
import re
from collections.abc import Iterable

from broker.messages import MAX_PAYLOAD, LinkFault

_MAX_IN_FLIGHT = 2000
_TOLERANCE = 1e-7  # s
_DECIMAL = re.compile(rb"-?\d+\.\d+(?:e-?\d+)?")


class FaultyPath:
    def __init__(self, seed: int, sender: str, receiver: str) -> None:
        self._ends = (None, sender, receiver)
        self._random = random.Random(f"{seed}/{sender}/{receiver}")
        self._in_flight: list[tuple[float, int, bytes]] = []
        self._count = 0
        self._in_burst: dict[LinkFault, bool] = {}
        self._overtaken: bytes | None = None

    def carry(
        self, payloads: Iterable[bytes], now: float, faults: Iterable[LinkFault]
    ) -> list[bytes]:
        """Send these, and return all that arrives by `now`."""
        acting = [fault for fault in faults if fault.target in self._ends]
        if any(fault.kind == "cut" for fault in acting):
            self._in_flight.clear()
            self._overtaken = None
            return []
        for payload in payloads:
            self._send(payload, now, acting)
        arrived = []
        while self._in_flight and self._in_flight[0][0] <= now + _TOLERANCE:
            arrived.append(heapq.heappop(self._in_flight)[2])
        return arrived

    def _send(self, payload: bytes, now: float, faults: list[LinkFault]) -> None:
        draw = self._random
        arrival, copies, overtaken = now, 1, False
        for fault in faults:
            if fault.kind == "loss":
                if self._is_lost(fault):
                    return
            elif fault.kind == "delay":
                arrival += max(fault.value + draw.uniform(-fault.spread, fault.spread), 0.0)
            elif draw.random() < fault.value:
                if fault.kind == "duplicate":
                    copies += 1
                elif fault.kind == "reorder":
                    overtaken = True
                else:
                    payload = self._damaged(payload)
        if overtaken and self._overtaken is None:
            self._overtaken = payload
            return
        behind = [] if self._overtaken is None else [self._overtaken]
        self._overtaken = None
        for item in [payload] * copies + behind:
            if len(self._in_flight) < _MAX_IN_FLIGHT:
                self._count += 1
                heapq.heappush(self._in_flight, (arrival, self._count, item))

    def _is_lost(self, fault: LinkFault) -> bool:
        if fault.spread <= 1 or fault.value >= 1:
            return self._random.random() < fault.value
        # Two states, with rates that give the mean length of a burst and the share that is lost.
        odds = fault.value / (1 - fault.value)
        leave = 1 / max(fault.spread, odds)
        stays_or_enters = 1 - leave if self._in_burst.get(fault) else leave * odds
        self._in_burst[fault] = self._random.random() < stays_or_enters
        return self._in_burst[fault]

    def _damaged(self, payload: bytes) -> bytes:
        """Damage that a reader can see. A changed digit is for TCP and TLS to catch."""
        way, share = self._random.randrange(4), self._random.random()
        place = int(share * len(payload))
        if way == 0:
            return payload[:place]
        if way == 1:
            return payload[:place] + b"\xff" + payload[place + 1 :]
        if way == 2:
            return _DECIMAL.sub(b"NaN", payload)
        return payload.ljust(MAX_PAYLOAD + 1)
