import csv
import json
import signal

import psutil
import pytest

from broker.servers import free_port
from pumpmesh.scenario.loader import bundled
from tests.support.processes import PUMPMESH, ROOT, cli, until

WATERWALL = bundled()["waterwall"].read_text()


def test_a_run_prints_a_table_and_writes_three_files(tmp_path):
    done = cli("run", "waterwall", "--duration", "1min", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "20.246 W" in done.stdout
    (folder,) = (tmp_path / "runs").iterdir()
    assert sorted(path.name for path in folder.iterdir()) == [
        "report.html",
        "summary.json",
        "timeseries.csv",
    ]
    rows = list(csv.DictReader((folder / "timeseries.csv").open()))
    assert len(rows) == 301
    assert {
        "time_s",
        "total.power_w",
        "C2.dp_bar",
        "C2.flow_m3h",
        "C2.power_w",
        "n14.pressure_bar",
    } <= rows[0].keys()
    assert json.loads((folder / "summary.json").read_text())["verdict"]["ok"]


def test_json_commands_print_only_json(tmp_path):
    topology = json.loads(cli("topology", "waterwall", "--json").stdout)
    assert (topology["R"], topology["exact"]) == ({"C18": 1, "C25": 1, "C32": 1}, True)
    assert {"from": "C2", "to": "C16", "what": "setpoint"} in topology["messages"]
    optima = json.loads(cli("optimum", "waterwall", "--json").stdout)["optima"]
    assert optima[1]["power_w"] == pytest.approx(32.0741, rel=1e-4)
    state = json.loads(cli("solve", ROOT / "tests/support/village.inp", "--json").stdout)
    assert state["head_m"]["Dale"] == pytest.approx(20)
    assert state["flow_m3h"]["P6"] == pytest.approx(3.6, rel=1e-3)


def test_a_printed_scenario_is_the_bundled_one():
    assert cli("scenarios", "waterwall").stdout == WATERWALL
    assert all(name in cli("scenarios").stdout for name in ["two-loop", "waterwall"])


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["waterwal"], 2, 'Did you mean "waterwall"?'),
        (
            ["waterwall", "--set", "pumps.C18.eficiency=0.7"],
            2,
            'pumps.C18.eficiency: unknown key. Did you mean "efficiency"?',
        ),
        (["waterwall", "--fault", "cut:C19"], 2, 'no agent "C19"'),
        (["waterwall", "--broker", "mqtt://me:hunter2@127.0.0.1"], 2, "must not hold a user name"),
        (["waterwall", "--broker", "mqtt://127.0.0.1:{port}"], 1, "connection refused"),
        (["waterwall", "--duration", "1000 d"], 2, "more than the limit"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(arguments, status, message, tmp_path):
    done = cli("run", *(a.format(port=free_port()) for a in arguments), cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1)
    assert message in done.stderr
    assert "hunter2" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_reference_out_of_reach_is_a_failure(tmp_path):
    setting = ["--set", "pumps.C32.reference=1 bar"]
    done = cli("run", "waterwall", "--in-process", "--duration", "60", "--out", tmp_path, *setting)
    assert done.returncode == 1
    assert "cannot reach the reference of C32" in done.stdout
    assert 'class="verdict "' in (tmp_path / "report.html").read_text()
    assert cli("optimum", "waterwall", *setting).returncode == 1


@pytest.mark.parametrize("ending", ["interrupted", "agent C", "the plant", "killed"])
async def test_a_run_that_is_cut_short_keeps_its_rows_and_leaves_no_process(
    ending, stack, tmp_path
):
    out = tmp_path / "out"
    run = stack.start("run", *PUMPMESH, "run", "waterwall", "--speed", "10", "--out", out)
    await until(
        lambda: (
            (out / "timeseries.csv").exists()
            and (out / "timeseries.csv").read_text().count("\n") > 20
        )
    )
    children = psutil.Process(run.pid).children()
    assert len(children) == 6
    if ending == "interrupted":
        run.send_signal(signal.SIGINT)
    elif ending == "killed":
        run.kill()
    else:
        next(
            c for c in children if ("plant.json" in c.cmdline()[-1]) == (ending == "the plant")
        ).kill()
    await until(lambda: run.poll() is not None)
    await until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
    assert (out / "timeseries.csv").read_text().count("\n") > 20
    assert "Traceback" not in stack.log("run")
    if ending != "killed":
        assert run.returncode == 1
        assert ending in json.loads((out / "summary.json").read_text())["verdict"]["text"]
        assert (out / "report.html").exists()
