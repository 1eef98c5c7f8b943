import csv
import re

import pytest

import pumpmesh
from pumpmesh.scenario.loader import bundled
from tests.support.processes import ROOT

WATERWALL = bundled()["waterwall"].read_text()
VILLAGE = (ROOT / "tests/support/village.inp").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_lift", "max_lfit", 'pumps.C2.max_lfit: unknown key. Did you mean "max_lift"?'),
        (
            'critical_point = "n14"',
            'critical_point = "N14"',
            'pumps.C18.critical_point: no node "N14". Did you mean "n14"?',
        ),
        (
            'critical_point = "n14"',
            'critical_point = "n3"',
            "n3 is not in the zone that C18 delivers to",
        ),
        ('to = "n3"', 'to = "n33"', 'pipes.C4.to: no node "n33"'),
        ("[pipes]", "far = {}\n[pipes]", "disconnected: no reservoir or tank can reach far"),
        ('"5.3 m"', '"5.3 bar"', 'pipes.C4.length: "bar" is not a unit of length'),
        ('"20 mm"', "20", "pipes.C4.diameter: 20 needs a unit"),
        ('"600 s"', "600 s", "line 5"),
        ("efficiency = 0.80", "efficiency = 80", 'pumps.C2.efficiency: "80" is not a fraction'),
        (
            'rise = "1 m"',
            'rise = "3 m" }\n'
            'X = { from = "n20", to = "n21", length = 1, diameter = "1 mm", manning = 1, rise = 2',
            ".rise: n2",
        ),
        ('"200 s"', '"500 s"', "pumps.C18.reference: the steps must begin at 0 s, come in order"),
        ('"atmosphere"', '"air"', "nodes.n1.kind: choose one of: junction"),
        ("version = 1", "version = 2", "version: this pumpmesh reads version = 1"),
        ("version = 1", "version = 1\nx = " + "[" * 50 + "]" * 50, "nested more than 10 deep"),
        ("version = 1", "version = 1\nx = " + "[" * 5000 + "]" * 5000, "nested more than 10 deep"),
        ("version = 1", 'version = 1\nfaults = ["loss=3:all"]', "a probability from 0 to 1"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_named_with_its_place(old, new, message, scenario_file):
    with pytest.raises(pumpmesh.InputError, match=re.escape(message)):
        pumpmesh.load(scenario_file(WATERWALL.replace(old, new, 1)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_as_people_save_it_is_the_same_scenario(encoding, waterwall, tmp_path):
    text = WATERWALL.replace("\n", "\r\n").replace('"0.6 bar"', "“0,6\xa0bar”")
    (tmp_path / "wall.toml").write_bytes(text.encode(encoding))
    assert pumpmesh.load(tmp_path / "wall.toml").network == waterwall.network


def test_elevations_follow_from_the_rises(waterwall):
    assert [waterwall.network.node(n).elevation for n in ("n14", "n15", "n19", "n24")] == [
        0,
        0,
        0.5,
        1,
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cut:C18@210s..5min", ("cut", "C18", 0, 0, False, 210, 300)),
        ("loss=30%x10:all", ("loss", None, 0.3, 10, False, 0, None)),
        ("delay=2s~500ms:C2/field@..9s", ("delay", "C2", 2, 0.5, True, 0, 9)),
        ("offset=-1m:C25@10s..", ("offset", "C25", -0.0981, 0, False, 10, None)),
    ],
)
def test_faults_are_read_as_the_contract_writes_them(waterwall, text, expected):
    (f,) = pumpmesh.load(waterwall, faults=[text]).faults
    assert (f.kind, f.target, f.value, f.spread, f.on_field_link, f.start, f.end) == pytest.approx(
        expected
    )


def test_a_prbs_schedule_is_a_maximum_length_sequence(waterwall):
    settings = {"valves.C20.opening": {"prbs": [0.5, 0.9], "hold": "2 s"}}
    values = pumpmesh.load(waterwall, settings=settings).network.valves["C20"].opening.values
    windows = {(values + values)[k : k + 9] for k in range(511)}
    assert (values.count(0.9), len(windows)) == (256, 511)


def tower_town(tmp_path, pump="Lift", tank="Tower", node="Mill"):
    text = VILLAGE.replace("Lift", pump).replace("Tower", tank).replace("Mill", node)
    (tmp_path / "village.inp").write_text(text)
    table = {"role": "tower", "tank": tank, "band": [1, 3.8], "max_flow": "20 l/s"}
    return {"version": 1, "period": 60, "network": {"file": "village.inp"}, "pumps": {pump: table}}


@pytest.mark.parametrize("engine", ["rigid", "epanet"])
def test_a_files_controls_on_a_commanded_pump_are_switched_off_with_a_note(
    engine, scenario_file, tmp_path
):
    settings = {"plant.engine": engine, "pumps.Lift.band": [3.7, 3.95]}
    result = pumpmesh.run(scenario_file(tower_town(tmp_path)), settings=settings)
    assert "controls in village.inp that act on Lift are switched off" in result.summary["notes"][0]
    assert result.at(86400, "Tower.level_m") > 3.7  # the file would stop the pump at 3.6


def test_awkward_ids_stay_text_in_topics_the_page_and_the_spreadsheet(scenario_file, tmp_path):
    pump, tank, node = "a/+#", "=1+1", "</script><img>"
    path = scenario_file(tower_town(tmp_path, pump, tank, node))
    result = pumpmesh.run(
        path, settings={"duration": "20 min"}, out=tmp_path / "out", processes=True
    )
    assert result.ok
    header = next(csv.reader((tmp_path / "out/timeseries.csv").open()))
    assert {"'=1+1.level_m", f"{pump}.flow_m3h", f"{node}.pressure_bar"} <= set(header)
    assert not [cell for cell in header if cell[0] in "=+-@"]
    assert node not in (tmp_path / "out/report.html").read_text()
    assert result[f"{tank}.level_m"][0] == pytest.approx(2.5)


def test_an_include_replaces_a_schedule_whole_and_yields_to_a_setting(scenario_file):
    text = "version = 1\nduration = 5\nvalves.Coking.opening = { prbs = [0.5, 1], hold = 1 }"
    settings = {"duration": 7, "include": str(scenario_file(text))}
    scenario = pumpmesh.load("river-station", settings=settings)
    assert (scenario.duration, set(scenario.network.valves["Coking"].opening.values)) == (
        7,
        {0.5, 1},
    )


def test_a_run_that_is_too_short_for_its_optimum_or_its_fault_says_so():
    result = pumpmesh.run("ring-town", settings={"duration": "10 min"}, faults=["cut:all@1h"])
    assert "% over the optimum" in result.verdict
    assert "begins after the end" in result.summary["notes"][-1]
