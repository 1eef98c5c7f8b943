"""Communication and sensor failures on the Water Wall."""

import numpy as np
import pytest

from benchmarks.faults import broken_promises, random_faults
from pumpmesh.testing import assert_near_optimum, assert_served

AGENTS = ["C2", "C16", "C18", "C25", "C32"]
CONSTANT = {f"pumps.{pump}.reference": "0.08 bar" for pump in AGENTS[2:]}


@pytest.mark.parametrize(
    "faults",
    [
        ["loss=0.3:all", "delay=2s:all"],
        ["loss=0.9:all"],
        ["duplicate=0.3:all", "reorder=0.3:all", "corrupt=0.3:all"],
    ],
    ids=" ".join,
)
async def test_a_bad_link_costs_neither_service_nor_the_optimum(simulate, waterwall, faults):
    result = await simulate(waterwall, faults=faults)
    assert_served(result)
    assert_near_optimum(result, 0.5)


@pytest.mark.parametrize("target", ["all", *AGENTS])
async def test_consumers_are_served_through_both_steps_of_a_cut(simulate, waterwall, target):
    result = await simulate(waterwall, faults=[f"cut:{target}@100s..600s"])
    assert_served(result)
    assert [result.mode("C2", time) for time in (105, 115, 125)] == ["auto", "hold", "fallback"]
    assert result.at(119, "C2.dp_bar") == pytest.approx(result.at(100, "C2.dp_bar"), abs=1e-6)
    assert (result.at(150, "C2.dp_bar"), result.at(150, "C16.dp_bar")) == pytest.approx((0.2, 0.2))


@pytest.mark.parametrize(("target", "end"), [("all", 100), ("C16", 100), ("C32", 300)])
async def test_the_optimum_is_back_90_s_after_a_cut(simulate, waterwall, target, end):
    result = await simulate(
        waterwall, faults=[f"cut:{target}@50s..{end}s"], settings={"duration": end + 100}
    )
    assert_served(result)
    after = result["total.power_w"][result["time_s"] >= end + 90]
    assert after == pytest.approx(20.2456 if end == 100 else 32.0741, rel=0.005)


async def test_a_lead_that_holds_still_answers_a_pump_that_runs_out_of_lift(simulate, waterwall):
    settings = {"safety.fallback_after": "1000 s", "duration": 300}
    result = await simulate(waterwall, faults=["cut:C18@100s"], settings=settings)
    assert result.mode("C2", 300) == "hold"
    assert result.at(300, "C2.dp_bar") > result.at(199, "C2.dp_bar") + 0.01
    assert result.at(300, "n24.pressure_bar") == pytest.approx(0.13, rel=0.005)


async def test_the_fallback_stops_at_the_stated_maximum_pressure(simulate, waterwall):
    settings = {"duration": 60, "pumps.C2.max_pressure": 0.15, "pumps.C16.max_pressure": 0.15}
    result = await simulate(waterwall, faults=["cut:all"], settings=settings)
    assert result["n2.pressure_bar"].max() == pytest.approx(0.15)


async def test_local_agents_start_and_run_without_the_coordination_broker(simulate, waterwall):
    result = await simulate(
        waterwall, faults=["broker:all"], settings={"duration": 60}, processes=True
    )
    assert_served(result)
    assert result.summary["messages"]["coordination"] == 0


@pytest.mark.parametrize("agent", AGENTS)
async def test_an_agent_restarts_without_a_bump(simulate, waterwall, agent):
    result = await simulate(
        waterwall, faults=[f"kill:{agent}@60s..61.6s"], settings={"duration": 80}
    )
    assert result.mode(agent, 61) == "offline"
    assert np.ptp(result[f"{agent}.dp_bar"][result["time_s"] > 55]) < 1e-3


@pytest.mark.parametrize(
    ("fault", "alarm"),
    [("missing", "no reading from n24"), ("range", "the reading from n24 is out of range")],
)
async def test_on_a_bad_sensor_a_local_agent_holds_then_falls_back(
    simulate, waterwall, fault, alarm
):
    result = await simulate(
        waterwall, faults=[f"{fault}:C32@60s..120s"], settings=CONSTANT | {"duration": 400}
    )
    assert [result.mode("C32", time) for time in (65, 75, 125)] == ["hold", "fallback", "auto"]
    assert [alarm] in [event.get("alarms") for event in result.summary["events"]]
    assert_served(result)
    assert_near_optimum(result, 0.5)


async def test_a_stuck_sensor_is_found_as_soon_as_the_pump_moves(simulate, waterwall):
    result = await simulate(waterwall, faults=["stuck:C32@150s"], settings={"duration": 300})
    assert result.mode("C32", 202) == "hold"
    assert_served(result)


async def test_a_sensor_that_reads_high_leaves_consumers_short_and_the_run_says_so(
    simulate, waterwall
):
    result = await simulate(waterwall, faults=["offset=0.01bar:C32"], settings={"duration": 100})
    assert result.at(100, "n24.pressure_bar") == pytest.approx(0.07, rel=0.005)
    assert result.summary["verdict"]["code"] == "unserved"


async def test_a_drive_without_commands_holds_and_then_rises_to_its_fallback(simulate, waterwall):
    result = await simulate(waterwall, faults=["cut:C32/field@60s"], settings={"duration": 130})
    assert result.at(61, "C32.dp_bar") == pytest.approx(result.at(60, "C32.dp_bar"), abs=1e-4)
    assert result.at(130, "C32.dp_bar") == pytest.approx(0.53)
    assert_served(result)


async def test_real_processes_and_a_real_broker_can_each_be_killed(
    simulate, waterwall, start_mosquitto
):
    faults = ["broker:all@45s..105s"]
    faults += [f"kill:{agent}@{115 + 35 * k}s..{145 + 35 * k}s" for k, agent in enumerate(AGENTS)]
    result = await simulate(
        waterwall,
        faults=faults,
        settings=CONSTANT | {"duration": 560},
        broker=await start_mosquitto(),
        coordination_broker=await start_mosquitto(),
    )
    assert result.mode("C2", 100) == "fallback"
    assert_served(result)
    assert_near_optimum(result, 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_random_link_faults_break_no_promise(seed):
    assert broken_promises(seed) == [], random_faults(seed)


async def test_a_restart_long_ago_does_not_slow_the_answer_to_a_step(simulate, waterwall):
    result = await simulate(waterwall, faults=["kill:C25@250s..260s"])
    assert_served(result)
    assert result.summary["phases"][-1]["settling_s"] < 30
