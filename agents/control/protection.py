"""What keeps a pump from harm: cut-outs, and least times for running and resting."""

import math

from agents.control.blocks import Persistence
from agents.control.settings import Safety
from agents.control.signals import Measurement

_RESET_AFTER = 10.0  # s for which the cause of a cut-out must be gone


class CutOuts:
    def __init__(self, safety: Safety) -> None:
        self._safety = safety
        self._present = Persistence()
        self._gone = Persistence()
        self._tripped: str | None = None

    def step(self, measurement: Measurement, is_running: bool, dt: float) -> str | None:
        """The cause, while the pump must stand still."""
        safety, suction, discharge = self._safety, measurement.suction, measurement.discharge
        cause, unknown = None, False
        if safety.low_suction_bar is not None:
            unknown = suction is None
            if suction is not None and suction < safety.low_suction_bar:
                cause = "low suction pressure"
        if safety.high_discharge_bar is not None:
            unknown |= discharge is None
            if discharge is not None and discharge > safety.high_discharge_bar:
                cause = "high discharge pressure"
        if self._present.step(cause is not None, dt) > safety.cut_out_delay_s:
            self._tripped = cause
        # A lost sensor does not stop a pump that runs. One that stands starts only if all is well.
        if not is_running and (cause or unknown):
            self._tripped = self._tripped or cause or "a cut-out has no reading"
        if self._gone.step(cause is None and not unknown, dt) >= _RESET_AFTER:
            self._tripped = None
        return self._tripped


class RunTimes:
    def __init__(self, safety: Safety) -> None:
        self._safety = safety
        self.is_running = True
        self._since_change = math.inf

    def observe(self, is_running: bool) -> None:
        """A pump that is found standing may have only just stopped."""
        if is_running != self.is_running:
            self.is_running, self._since_change = is_running, 0.0

    def step(self, wanted: bool, forced_stop: bool, dt: float) -> bool:
        self._since_change += dt
        least = self._safety.min_run_s if self.is_running else self._safety.min_rest_s
        runs = not forced_stop and (wanted if self._since_change >= least else self.is_running)
        self.observe(runs)
        return runs
