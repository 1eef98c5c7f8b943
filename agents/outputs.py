"""What a drive is told: the agent's last command while that is valid, then the safe state."""

from dataclasses import dataclass
from typing import Literal

from agents.control.blocks import towards
from agents.control.settings import NonNegative, Positive
from broker.messages import Command


@dataclass(frozen=True, kw_only=True)
class SafeState:
    """`raise` goes up to `value` and never down; `set` goes to it from either side."""

    action: Literal["raise", "set", "hold", "stop"] = "hold"
    value: NonNegative = 0.0
    after_s: NonNegative = 0.0  # for how long an expired command is held first
    rate: Positive = 1e9  # per second


class GuardedOutput:
    def __init__(self, safe: SafeState) -> None:
        self._safe = safe
        self.value: float | None = None  # None until an agent has taken control
        self.running = 1
        self._expiry = 0.0

    def accept(self, command: Command, clock: str, now: float) -> bool:
        """Take a command, unless it is too late or answers somebody else's sample."""
        expiry = command.time_s + command.valid_for_s
        if command.clock != clock or not command.time_s <= now < expiry:
            return False
        if command.mode == "shadow":
            self.value = None
        elif command.value is not None:
            self.value, self.running, self._expiry = command.value, command.running, expiry
        return True

    def has_expired(self, now: float) -> bool:
        return self.value is not None and now >= self._expiry

    def step(self, now: float, dt: float) -> None:
        if now >= self._expiry + self._safe.after_s:
            self.go_safe(self._safe.rate * dt)

    def go_safe(self, reach: float) -> None:
        safe = self._safe
        if self.value is None or safe.action == "hold" or not self.running:
            return  # and a pump that was stopped is never started by a silence
        if safe.action == "stop":
            self.value, self.running = 0.0, 0
        else:
            target = max(safe.value, self.value) if safe.action == "raise" else safe.value
            self.value = towards(self.value, target, reach)
