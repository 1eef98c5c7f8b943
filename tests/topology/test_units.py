import pytest
from hypothesis import given
from hypothesis import strategies as st

from topology.errors import InputError
from topology.schedule import Pattern, Schedule
from topology.units import parse_quantity


@pytest.mark.parametrize(
    ("text", "dimension", "expected"),
    [
        ("30 m", "pressure", 2.943),
        ("45psi", "pressure", 3.102641),
        ("0,5 bar", "pressure", 0.5),
        ("5 L/s", "flow", 18),
        ("2 m³/h", "flow", 2),
        ("100 gpm", "flow", 22.71247),
        (" 5 min ", "time", 300),
        ("1.5e1 kW", "power", 15000),
        (0.08, "pressure", 0.08),
    ],
)
def test_what_people_type_becomes_our_units(text, dimension, expected):
    assert parse_quantity(text, dimension) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("5 l/s", "not a unit of pressure"),
        ("1,250 bar", "two ways"),
        ("nan", "not a pressure"),
        (True, "not a pressure"),
        ("1e999", "too large"),
    ],
)
def test_a_doubtful_quantity_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_quantity(text, "pressure")


@given(st.floats(-1e9, 1e9))
def test_any_number_survives_being_written_with_its_unit(number):
    assert parse_quantity(f"{number!r} bar", "pressure") == number


def test_a_schedule_steps_ramps_and_repeats():
    schedule = Schedule((0, 10), (1, 3), ramp=4, repeat=20)
    assert [schedule.at(t) for t in (0, 9, 12, 15, 22, 25)] == pytest.approx([1, 1, 2, 3, 2, 1])
    assert schedule.changes(until=35) == [10, 20, 30]


def test_a_smooth_pattern_keeps_the_volume_of_the_stepped_one():
    pattern = Pattern((0.2, 1.5, 1.3), step=100, smooth=True)
    assert sum(pattern.at(t + 0.5) for t in range(300)) == pytest.approx(300)
