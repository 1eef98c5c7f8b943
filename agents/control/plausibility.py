"""Takes readings that cannot be right out of a measurement, and names them."""

from dataclasses import replace
from typing import Any

from agents.control.settings import ControlSettings
from agents.control.signals import Measurement

_VACUUM = -1.05  # bar
_MOST = {"flow": 1e6, "power": 1e9, "speed": 10.0}  # m³/h, W, rated speeds: past any pump
# A reading is stuck when it has not changed by a single digit for this many samples, while the
# discharge pressure moved by this part of the pump's span.
_STUCK_SAMPLES = 5
_STUCK_MOVEMENT = 0.02


class Plausibility:
    def __init__(self, settings: ControlSettings) -> None:
        self._settings = settings
        self._points = settings.pressure.critical_points if settings.pressure else ()
        # By critical point: the reading, the discharge when it was first seen, how often since.
        self._unchanged: dict[str, tuple[float, float | None, int]] = {}
        self._stuck: set[str] = set()

    def step(self, measurement: Measurement) -> tuple[Measurement, list[str]]:
        alarms = []
        highest, level = self._settings.safety.max_reading_bar, measurement.level
        if measurement.lift is None:
            alarms.append("no lift reading")
        elif abs(measurement.lift) > highest:
            alarms.append("the lift reading is out of range")
            measurement = replace(measurement, lift=None)
        if measurement.suction is not None and not _VACUUM <= measurement.suction <= highest:
            alarms.append("the suction reading is out of range")
            measurement = replace(measurement, suction=None)
        for name, most in _MOST.items():
            if abs(getattr(measurement, name) or 0.0) > most:
                alarms.append(f"the {name} reading is out of range")
                unread: dict[str, Any] = {name: None}
                measurement = replace(measurement, **unread)
        if band := self._settings.level:
            if level is None:
                alarms.append("no level reading")
            elif not -1 <= level <= 2 * abs(band.high_m) + 1:
                alarms.append("the level reading is out of range")
                measurement = replace(measurement, level=None)

        discharge = measurement.lift if measurement.discharge is None else measurement.discharge
        believed = {}
        for point in self._points:
            reading = measurement.pressures.get(point)
            if reading is None:
                alarms.append(f"no reading from {point}")
            elif not _VACUUM <= reading <= highest:
                alarms.append(f"the reading from {point} is out of range")
            elif self._is_stuck(point, reading, discharge):
                alarms.append(f"the reading from {point} is stuck")
            else:
                believed[point] = reading
        if len(believed) != len(measurement.pressures):
            measurement = replace(measurement, pressures=believed)
        return measurement, alarms

    def _is_stuck(self, point: str, reading: float, discharge: float | None) -> bool:
        last, then, count = self._unchanged.get(point, (None, None, 0))
        if reading != last:
            self._unchanged[point] = (reading, discharge, 0)
            self._stuck.discard(point)
            return False
        self._unchanged[point] = (reading, discharge if then is None else then, count + 1)
        moved = 0.0 if then is None or discharge is None else abs(discharge - then)
        if count >= _STUCK_SAMPLES and moved > _STUCK_MOVEMENT * self._settings.ratings.span:
            self._stuck.add(point)
        return point in self._stuck
