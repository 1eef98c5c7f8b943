import math
from dataclasses import replace

import numpy as np
import pytest

from sim_plant.plant import Plant
from topology.curves import HeadPolynomial, PowerPolynomial
from topology.links import Pipe, Pump, Valve
from topology.network import Network, PressureDriven
from topology.nodes import Demand, Junction, Orifice, Reservoir, Tank
from topology.schedule import Schedule

ENGINES = pytest.mark.parametrize("engine", ["rigid", "epanet"])
PIPE = Pipe("pipe", "A", "B", 100, 0.1, "fixed", 0.02)
VALVE = Valve("valve", "B", "air", kvs=30)


def line(pump=None, valve=VALVE):
    pump = pump or Pump("pump", "air", "A", setting=1.0)
    return Network(
        (Reservoir("air", atmosphere=True), Junction("A"), Junction("B")), (pump, PIPE, valve)
    )


def test_a_column_of_water_starts_as_the_hyperbolic_tangent_says():
    plant = Plant(line(Pump("pump", "air", "A")), "rigid", 0.001, ["pump"])
    resistance = 1 / 30**2 + 20 * 500 / (3600 * PIPE.area) ** 2 / 1e5
    final, inertia = math.sqrt(1 / resistance), 100 * 1000 / (PIPE.area * 3600 * 1e5)
    plant.drives["pump"].command(0, 1.0, 1)
    for time in (0.5, 1.0, 1.5):
        plant.advance(0.5)
        assert plant.pumps["pump"].flow == pytest.approx(
            final * math.tanh(time / (inertia * final)), rel=2e-3
        )


@ENGINES
def test_a_valve_closes_fully_in_its_stroke_time_and_opens_again(engine):
    valve = replace(VALVE, stroke_time=9, opening=Schedule((0, 1, 20), (1, 0, 1)))
    plant = Plant(line(valve=valve), engine, 0.1, [])
    before = plant.flows[2]
    plant.advance(9)
    assert 0 < plant.flows[2] < before / 4
    plant.advance(3)
    assert (plant.flows[2], plant.pressure("B")) == pytest.approx((0, 1), abs=1e-4)
    plant.advance(40)
    assert plant.flows[2] == pytest.approx(before, rel=1e-4)


@pytest.mark.parametrize(
    ("characteristic", "at_half"),
    [("linear", 0.5), ("quick-opening", 0.70711), ("equal-percentage", 0.20190), ("ball", 0.20190)],
)
def test_valve_characteristics(characteristic, at_half):
    valve = replace(VALVE, kvs=1, characteristic=characteristic)
    assert [valve.kv(x) for x in (0, 0.5, 1)] == pytest.approx([0, at_half, 1], abs=1e-5)


def test_the_rigs_valve_is_shut_up_to_15_degrees_and_then_linear(waterwall):
    valve = waterwall.network.valves["C20"]
    assert valve.kv(14 / 90) == 0
    assert valve.kv(30 / 90) == pytest.approx(0.2 * 3.2 * math.exp(-2.2), rel=1e-4)


def test_a_drive_obeys_after_its_dead_time_and_at_its_slew_rate():
    plant = Plant(
        line(Pump("pump", "air", "A", slew_rate=0.5, dead_time=1)), "rigid", 0.1, ["pump"]
    )
    plant.drives["pump"].command(0, 1.0, 1)
    lifts = []
    for _ in range(4):
        plant.advance(1)
        lifts.append(plant.pumps["pump"].lift)
    assert lifts == pytest.approx([0, 0.5, 1, 1], abs=1e-6)


def test_the_power_cap_lowers_the_speed():
    curves = {"head_curve": HeadPolynomial(2, 0, 1e-4), "power_curve": PowerPolynomial(1000, 50, 0)}
    pump = Pump("pump", "air", "A", "speed", 0.5, max_power=1500, **curves)
    plant = Plant(line(pump), "rigid", 0.1, ["pump"])
    plant.drives["pump"].command(0, 1.0, 1)
    for _ in range(200):
        plant.advance(0.1)
    assert plant.pumps["pump"].power == pytest.approx(1500, rel=1e-3)
    assert 0.5 < plant.pumps["pump"].speed < 0.9


@ENGINES
@pytest.mark.parametrize("check_valve", [True, False])
def test_only_a_check_valve_stops_water_running_back_through_a_pump(engine, check_valve):
    nodes = (Reservoir("low"), Junction("A"), Reservoir("B", 20))
    network = Network(nodes, (Pump("pump", "low", "A", setting=1.0, check_valve=check_valve), PIPE))
    flow = Plant(network, engine, 1, []).pumps["pump"].flow
    assert flow == 0 if check_valve else flow < -50


def tap(elevation, **consumer):
    return Network((Reservoir("A", 20), Junction("B", elevation, **consumer)), (PIPE,))


@ENGINES
@pytest.mark.parametrize(("elevation", "expected"), [(0, 2.0), (19.5, 1.1273), (25, 0.0)])
def test_a_steered_orifice_gives_its_demand_while_there_is_pressure(engine, elevation, expected):
    network = tap(elevation, demands=(Demand(2.0),), orifice=Orifice(area=1e-4))
    assert Plant(network, engine, 1, []).flows[0] == pytest.approx(expected, abs=3e-3)


@ENGINES
@pytest.mark.parametrize(("elevation", "expected"), [(0, 0.2), (16, 0.1), (25, 0.0)])
def test_pressure_driven_demand_follows_the_root_of_the_pressure(engine, elevation, expected):
    network = replace(tap(elevation, demands=(Demand(0.2),)), pressure_driven=PressureDriven(0, 16))
    assert Plant(network, engine, 1, []).flows[0] == pytest.approx(expected, abs=1e-3)


@ENGINES
@pytest.mark.parametrize(("source", "final"), [(20, 2.0), (5, 0.5)])
def test_a_tank_stops_at_full_and_at_empty(engine, source, final):
    nodes = (Reservoir("R", source), Junction("A"), Tank("B", 10, 1, 0.5, 2, area=5))
    plant = Plant(
        Network(nodes, (replace(PIPE, id="feed", start="R", end="A"), PIPE)), engine, 5, []
    )
    plant.advance(1800)
    assert plant.level("B") == pytest.approx(final, abs=2e-3)
    assert np.abs(plant.flows).max() < 1e-3
