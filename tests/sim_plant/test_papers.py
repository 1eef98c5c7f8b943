"""The rigid engine against the papers' own dense equations, integrated by scipy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import pumpmesh
from sim_plant.plant import Plant
from sim_plant.rigid.engine import RigidEngine
from topology.graph import cycle_matrix, incidence_matrix
from topology.links import Pipe, Valve

PUMPS = ["C2", "C16", "C18", "C25", "C32"]
OPEN_LOOP = dict(zip(PUMPS, [0.2, 0.2, 0.1, 0.15, 0.2], strict=True))


def lifted(network, lifts):
    return network.with_links(replace(network.pumps[name], setting=u) for name, u in lifts.items())


@pytest.mark.parametrize("engine", ["rigid", "epanet"])
def test_the_open_loop_water_wall_has_the_reference_flows_and_pressures(waterwall, engine):
    plant = Plant(lifted(waterwall.network, OPEN_LOOP), engine, 0.05, PUMPS)
    flows = [plant.pumps[name].flow for name in PUMPS]
    assert flows == pytest.approx([0.72481, 0.71049, 0.41319, 0.48568, 0.53643], rel=5e-4)
    pressures = [plant.pressure(node) for node in ("n14", "n19", "n24")]
    assert pressures == pytest.approx([0.16663, 0.13156, 0.09197], rel=5e-4)


def test_a_transient_follows_equation_3_8(waterwall):
    network = lifted(waterwall.network, OPEN_LOOP)
    after = dict(zip(PUMPS, [0.3, 0.1, 0.0, 0.35, 0.5], strict=True))
    inertia, resistance, static = np.zeros((3, 33))
    for k, link in enumerate(network.links):
        if isinstance(link, Pipe):
            inertia[k] = link.length * 1000 / (link.area * 1e5 * 3600)
            loss = link.roughness * link.length / link.diameter + link.form_loss
            resistance[k] = loss * 8000 / (np.pi**2 * link.diameter**4 * 1e5 * 3600**2)
            static[k] = {"C26": 0.5, "C33": 1, "C39": 0.5, "C42": 0.5}.get(link.id, 0) * 0.0981
        elif isinstance(link, Valve):
            resistance[k] = np.exp(3.2 * ((81 - 15) / 75 - 1)) ** -2
        else:
            static[k] = -after[link.id]
    cycles = cycle_matrix(network).toarray()

    def slope(_time, chords):
        flow = cycles.T @ chords
        return np.linalg.solve(
            cycles * inertia @ cycles.T, -cycles @ (resistance * flow * abs(flow) + static)
        )

    engine = RigidEngine(network)
    start = np.linalg.lstsq(cycles.T, engine.flows())[0]
    times = np.arange(1, 21) / 10
    expected = cycles.T @ solve_ivp(slope, (0, 2), start, t_eval=times, rtol=1e-9, atol=1e-11).y
    for name, lift in after.items():
        engine.set_pump(network.link_index[name], lift, 1)
    found = []
    for _ in times:
        for _ in range(200):
            engine.advance(0.0005)
        found.append(engine.flows())
    assert np.ptp(expected, axis=1).max() > 0.3
    assert pytest.approx(expected, abs=1e-3) == np.array(found).T


@pytest.mark.parametrize("offset", [0.0, 0.01])
def test_flows_do_not_depend_on_the_supply_lift_as_in_appendix_d(offset):
    def settled_flows(lift, difference):
        settings = {"optimizer.name": "off", "duration": 120, "pumps.C2.lift": lift + difference}
        settings |= {"pumps.C16.lift": lift, "pumps.C16.offset": -difference}
        result = pumpmesh.run("waterwall", settings=settings)
        return [result.at(120, f"{pump}.flow_m3h") for pump in PUMPS]

    first = settled_flows(0.02, offset)
    assert settled_flows(0.09, offset) == pytest.approx(first, abs=1e-4)
    assert settled_flows(0.02, offset + 0.02) != pytest.approx(first, abs=1e-2)


def test_two_loop_follows_equation_15_and_ends_on_the_reference_values():
    incidence = np.array([[-1, -1, 0, 0, 1], [0, 1, -1, 1, 0], [1, 0, 1, -1, 0]], dtype=float)
    length, area = np.array([20, 10, 30, 10, 10.0]), np.pi * 0.04**2 / 4
    roughness = np.array([0.0015, 3, 0.0015, 3, 0.0015]) / 40
    c, z, r = 9.81 * area / length, np.array([0, 10, 5.0]), np.array([0.04106, 0.025586])
    closed = incidence[:1]
    project = np.eye(5) - (c * closed).T @ closed / (c @ closed[0] ** 2)

    def consumer_heads(flow):
        return (incidence[1:] @ flow / (area * r)) ** 2 / (2 * 9.81)

    def slope(_time, flow):
        reynolds = np.maximum(abs(flow) / area * 0.04 / 1.004e-6, 1e-9)
        turbulent = 0.25 / np.log10(roughness / 3.7 + 5.74 / np.maximum(reynolds, 4000) ** 0.9) ** 2
        blend = np.clip(reynolds / 2000 - 1, 0, 1)
        factor = (1 - blend) * 64 / np.minimum(reynolds, 2000) + blend * turbulent
        loss = factor * length * flow * abs(flow) / (2 * 0.04 * 9.81 * area**2)
        heads = np.r_[0, consumer_heads(flow)] + z
        return project @ (c * (np.array([0, 0, 0, 0, 30]) - loss - incidence.T @ heads))

    result = pumpmesh.run("two-loop")
    after = result["time_s"] > 1
    solution = solve_ivp(
        slope, (1, 60), np.zeros(5), "Radau", result["time_s"][after], rtol=1e-7, atol=1e-11
    )
    expected = np.array([consumer_heads(flow) for flow in solution.y.T])
    found = np.c_[result["N2.pressure_bar"], result["N3.pressure_bar"]][after] / 0.0981
    assert np.ptp(expected) > 15
    assert found == pytest.approx(expected, abs=0.15)

    plant = Plant(pumpmesh.load("two-loop").network, "rigid", 0.01, [])
    plant.advance(60)
    assert plant.flows / 3.6 == pytest.approx([0.9754, 0.7246, -0.1287, 0.1468, 1.7], abs=2e-3)
    heads = [plant.pressure(node) / 0.0981 for node in ("N1", "N2", "N3")]
    assert heads == pytest.approx([29.5186, 19.1429, 24.1591], abs=0.01)


def test_water_towers_follow_equations_7_to_9_and_epanet():
    scenario = pumpmesh.load("water-towers", settings={"duration": "24 h"})
    result, network = pumpmesh.run(scenario), scenario.network
    pipes, junctions, towers = network.pipes.values(), network.junctions, network.tanks
    whole = incidence_matrix(network).toarray()[:, [network.link_index[p.id] for p in pipes]]
    bar, hat = (whole[[network.node_index[n] for n in names]] for names in (junctions, towers))
    resistance = np.array(
        [10.667 * p.length / p.roughness**1.852 / p.diameter**4.871 for p in pipes]
    )
    shares = np.array(
        [{"B": 0.3, "C": 0.2, "D": 0.25, "E": 0.25}.get(name, 0) for name in junctions]
    )
    floors, areas = np.array([42, 42.5]), np.pi * np.array([6, 5.0]) ** 2
    loops = np.linalg.svd(bar)[2][len(bar) :]  # flows that no junction sees: the chords' cycles
    guess = np.full(len(loops), 1e-3)

    def slope(time, levels):
        inflow = -shares * 90 * network.patterns["sigma"].at(time)
        for pump, node in (("West", "A"), ("East", "F")):
            inflow[list(junctions).index(node)] += np.interp(
                time, result["time_s"], result[f"{pump}.flow_m3h"]
            )
        tree = np.linalg.lstsq(bar, inflow / 3600)[0]

        def imbalance(chords):
            flow = tree + loops.T @ chords
            return loops @ (resistance * flow * abs(flow) ** 0.852 - hat.T @ (levels + floors))

        guess[:] = fsolve(imbalance, guess, full_output=True)[0]
        return -hat @ (tree + loops.T @ guess) / areas

    times = result["time_s"][::30]
    expected = solve_ivp(slope, (0, 86400), [3.5, 3.5], t_eval=times, max_step=600).y
    on_epanet = pumpmesh.run(scenario, settings={"plant.engine": "epanet"})
    for tower, levels in zip(towers, expected, strict=True):
        found = result[f"{tower}.level_m"]
        assert found[::30] == pytest.approx(levels, abs=0.01)
        assert found == pytest.approx(on_epanet[f"{tower}.level_m"], abs=0.01)
        assert 1.5 < found.min() < found.max() - 0.5 < 5.0
    assert abs(np.diff(result["West.flow_m3h"])).max() < 0.5  # of 100 m³/h, in a minute
