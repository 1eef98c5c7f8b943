from dataclasses import replace

import numpy as np
import pytest

from benchmarks.waves import FOOT, GPM, rthym_model
from sim_plant.elastic.engine import ElasticEngine
from sim_plant.plant import Plant
from sim_plant.rigid.engine import RigidEngine
from tests.support.processes import ROOT
from topology.inp.reader import parse_inp
from topology.links import Pipe, Valve
from topology.network import Network
from topology.nodes import Demand, Junction, Reservoir

VILLAGE = parse_inp((ROOT / "tests/support/village.inp").read_text(), "village").network


def pipeline(*pipes, head=150, kv=20):
    nodes = [
        Reservoir("R", head),
        Reservoir("air", atmosphere=True),
        *(Junction(pipe.end) for pipe in pipes),
    ]
    return Network(tuple(nodes), (Valve("V", "End", "air", kv), *pipes))


def heads_after_closing(network, step, count):
    engine = ElasticEngine(network, step)
    flow, rows = engine.flows()[0], [engine.heads()]
    engine.set_valve(0, 0.0)
    for _ in range(count):
        engine.advance(step)
        rows.append(engine.heads())
    return engine, flow, np.array(rows)[:, network.node_index["End"]]


def test_instant_valve_closure_raises_the_joukowsky_pressure_with_the_period_4l_over_a():
    pipe = Pipe("P", "R", "End", 1200, 0.3, "fixed", 0.002, wave_speed=1200)
    engine, flow, heads = heads_after_closing(pipeline(pipe), 0.01, 1300)
    assert heads.max() - heads[0] == pytest.approx(1200 * flow / 3600 / pipe.area / 9.81, rel=0.01)
    rises = np.flatnonzero(np.diff(heads) > 30) * 0.01
    assert np.diff(rises) == pytest.approx([4, 4, 4])
    assert engine.warnings() == []


def test_a_series_joint_reflects_by_the_impedances_of_its_pipes():
    wide, narrow = (
        Pipe("A", "R", "Joint", 2000, 0.4, "fixed", 0),
        Pipe("B", "Joint", "End", 500, 0.2, "fixed", 0),
    )
    _, _, heads = heads_after_closing(pipeline(wide, narrow), 0.01, 150)
    assert (heads[150] - heads[0]) / (heads[50] - heads[0]) == pytest.approx(
        1 + 2 * (1 - 4) / (1 + 4), abs=0.002
    )


def test_it_warns_when_the_pressure_falls_to_the_vapour_point():
    engine, _, _ = heads_after_closing(
        pipeline(Pipe("P", "R", "End", 1000, 0.2, "fixed", 0.01), head=20, kv=60), 0.01, 300
    )
    assert "vapour point in P, first at 2.0" in engine.warnings()[0]


def test_a_short_pipe_forces_no_tiny_step_and_changes_little():
    long = Pipe("P", "R", "End", 1000, 0.3, "fixed", 0.01)
    split = (
        replace(long, end="Near", length=999),
        replace(long, id="Spool", start="Near", length=1),
    )
    whole, with_spool = (
        heads_after_closing(pipeline(*pipes), 0.02, 90) for pipes in ((long,), split)
    )
    assert with_spool[0].points == 51
    assert with_spool[2][5:] == pytest.approx(whole[2][5:], abs=0.2)


def test_a_network_with_a_pump_valves_and_a_leak_holds_its_steady_state():
    still = VILLAGE.with_nodes([Reservoir("Tower", 52.5)]).without_controls_on({"Lift"})
    engine = ElasticEngine(still, 0.05)
    heads, flows = engine.heads(), engine.flows()
    engine.advance(3000)
    assert engine.heads() == pytest.approx(heads, abs=1e-5)
    assert engine.flows() == pytest.approx(flows, abs=1e-4)


def test_after_a_disturbance_it_settles_on_the_rigid_engines_answer():
    engines = ElasticEngine(VILLAGE, 0.05), RigidEngine(VILLAGE)
    for engine in engines:
        engine.set_pump(VILLAGE.link_index["Lift"], 0.93, 1)
        engine.set_demand_factor(1.5)
        for _ in range(1200):
            engine.advance(1)
    assert engines[0].heads()[:4] == pytest.approx(engines[1].heads()[:4], abs=0.02)
    assert engines[0].heads()[-1] == pytest.approx(engines[1].heads()[-1], abs=0.002)  # the tower
    assert engines[0].flows()[:5] == pytest.approx(engines[1].flows()[:5], abs=0.1)


def test_the_check_valve_of_a_tripped_pump_shuts_while_its_neighbour_goes_on():
    twin = replace(VILLAGE.pumps["Lift"], id="Twin")
    plant = Plant(VILLAGE.with_links([twin]), "elastic", 0.05, ["Twin"])
    before = plant.pumps["Lift"].flow
    plant.drives["Twin"].command(0, 0.5, 1)
    plant.advance(60)
    assert plant.pumps["Twin"].flow == 0
    assert plant.pumps["Lift"].flow > 1.1 * before


def test_the_peak_in_a_branched_network_agrees_with_rthym_moc():
    step, speed = 0.005, 4000 * FOOT
    layout = [
        ("R", "Fork", 200, 0.4),
        ("Fork", "Tap", 120, 0.25),
        ("Fork", "Dead", 80, 0.2),
        ("Fork", "Other", 150, 0.3),
    ]
    pipes = [
        Pipe(b, a, b, n * step * speed, bore, "hazen-williams", 130, wave_speed=speed)
        for a, b, n, bore in layout
    ]
    nodes = (
        Reservoir("R", 150),
        Junction("Fork"),
        Junction("Dead"),
        Junction("Other", demands=(Demand(100),)),
    )
    network = Network((*nodes, Junction("Tap", demands=(Demand(80),))), tuple(pipes))

    engine = ElasticEngine(network, step)
    start, peer = engine.heads(), rthym_model(network, engine.heads(), engine.flows())
    for node, flow in (("Tap", 80), ("Other", 100)):
        peer.set_demand_schedule(node, [(0, flow / GPM), (step, 0), (100, 0)])
    theirs = peer.run(total_time=8, dt=step, usf_tau=step, k_bru=0)["node_head"]
    engine.set_demand_factor(0)
    ours = []
    for _ in range(1600):
        engine.advance(step)
        ours.append(engine.heads())
    for node in ("Fork", "Tap", "Dead"):
        k = network.node_index[node]
        rise = np.max(theirs[node]) * FOOT - start[k]
        assert rise > 30
        assert np.array(ours)[:, k].max() - start[k] == pytest.approx(rise, rel=0.03)
