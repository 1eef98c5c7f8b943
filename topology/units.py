"""Turns what people type into the one unit system: bar, m³/h, W, s, m."""

import math
import re
from typing import Literal

from topology.errors import InputError

DENSITY = 1000.0  # kg/m³
GRAVITY = 9.81  # m/s²
BAR_PER_M = DENSITY * GRAVITY / 1e5
WATT_PER_BAR_M3H = 1e5 / 3600  # hydraulic power of 1 m³/h lifted by 1 bar

Dimension = Literal["pressure", "flow", "power", "time", "length", "area"]

_GALLON = 3.785411784e-3
_UNITS: dict[Dimension, dict[str, float]] = {
    "pressure": {
        "bar": 1.0,
        "m": BAR_PER_M,
        "psi": 0.0689475729,
        "kPa": 0.01,
        "ft": 0.3048 * BAR_PER_M,
        "mbar": 1e-3,
        "Pa": 1e-5,
        "MPa": 10.0,
        "mH2O": BAR_PER_M,
        "mWC": BAR_PER_M,
        "barg": 1.0,
        "psig": 0.0689475729,
    },
    "flow": {
        "m3/h": 1.0,
        "l/s": 3.6,
        "l/min": 0.06,
        "m3/s": 3600.0,
        "gpm": 60 * _GALLON,
        "m3/d": 1 / 24,
        "l/h": 1e-3,
        "m3h": 1.0,
        "lps": 3.6,
        "cfs": 3600 * 0.3048**3,
        "MGD": 1e6 * _GALLON / 24,
        "MLD": 1e3 / 24,
    },
    "power": {"W": 1.0, "kW": 1e3, "hp": 745.7, "MW": 1e6},
    "time": {
        "s": 1.0,
        "min": 60.0,
        "h": 3600.0,
        "d": 86400.0,
        "ms": 1e-3,
        "sec": 1.0,
        "hour": 3600.0,
        "hours": 3600.0,
        "day": 86400.0,
        "days": 86400.0,
    },
    "length": {"m": 1.0, "mm": 1e-3, "km": 1e3, "in": 0.0254, "ft": 0.3048, "cm": 1e-2},
    "area": {"m2": 1.0, "cm2": 1e-4, "mm2": 1e-6, "ft2": 0.3048**2, "in2": 0.0254**2},
}
_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*([^\d.,].*)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def unit_factor(unit: str, dimension: Dimension) -> float | None:
    """How many of our units one `unit` is, or None if it is no unit of that dimension."""
    plain = unit.replace("³", "3").replace("²", "2").replace("^", "").replace(" ", "")
    if plain in ("mW", "mPa"):  # case is all that tells milli from mega
        return None
    factors = {name.lower(): factor for name, factor in _UNITS[dimension].items()}
    return factors.get(plain.lower())


def parse_quantity(value: object, dimension: Dimension) -> float:
    """Read `"30 m"`, `"5 l/s"` or `"5 min"`. A bare number is in our own unit already."""
    choices = ", ".join(list(_UNITS[dimension])[:5])
    match = _QUANTITY.fullmatch(str(value).strip().replace("−", "-"))
    if match is None:
        raise InputError(f'"{value}" is not a {dimension}. Write a number and a unit: {choices}.')
    digits, unit = match.groups()
    if _THOUSANDS.fullmatch(digits):
        raise InputError(
            f'"{value}" can be read in two ways. '
            f"Write {digits.replace(',', '.')} or {digits.replace(',', '')}."
        )
    factor = unit_factor(unit, dimension) if unit else 1.0
    if factor is None:
        raise InputError(f'"{unit}" is not a unit of {dimension}. Use one of: {choices}.')
    number = float(digits.replace(",", ".")) * factor
    if not math.isfinite(number):
        raise InputError(f'"{value}" is too large.')
    return number
