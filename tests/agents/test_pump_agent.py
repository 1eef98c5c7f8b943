"""A pump's agent on hardware, with the bus in memory."""

import gc
import json
import subprocess
import sys
import tracemalloc

import pytest

from agents.config import ConfigError
from benchmarks.endurance import Bench, junk
from broker.messages import Lockstep, Order, Stamper


@pytest.fixture
async def bench(tmp_path):
    bench = Bench("C2", state_file=tmp_path / "orders.json")
    yield bench
    await bench.agent.stop()


def order(bench, age=0.0, **fields):
    stamp = Stamper("operator").stamp(bench.time - age, bench.clock)
    bench.publish(
        f"field/{bench.config.name}/order", Order(**stamp, valid_for_s=30.0, **fields).encode()
    )


async def test_an_order_outlives_a_restart(bench, tmp_path):
    bench.tick()
    order(bench, mode="manual", value=0.3)
    await bench.agent.stop()
    bench.start()
    for _ in range(100):
        command = bench.tick()
    assert (command.mode, command.value) == ("manual", 0.3)
    assert json.loads((tmp_path / "orders.json").read_text())["version"] == 1


async def test_an_ordered_reference_can_be_taken_back():
    bench = Bench("C18")
    bench.tick()
    order(bench, reference_bar=0.1)
    assert bench.agent.controller.reference == 0.1
    order(bench, clear_reference=True)
    assert bench.agent.controller.reference == 0.08
    await bench.agent.stop()


async def test_a_reference_in_the_wrong_unit_is_refused():
    bench = Bench("C18")
    bench.tick()
    order(bench, reference_bar=9.0)
    assert (bench.agent.controller.reference, bench.agent.dropped) == (0.08, {"malformed": 1})
    await bench.agent.stop()


async def test_a_percentage_is_not_taken_for_full_speed(bench):
    bench.tick()
    order(bench, mode="manual", value=70.0)
    assert (bench.tick().mode, bench.agent.dropped) == ("auto", {"malformed": 1})


async def test_an_order_that_has_expired_is_not_obeyed(bench):
    bench.tick()
    order(bench, age=60, mode="off")
    assert bench.tick().mode == "auto"
    assert bench.agent.dropped == {"expired": 1}


async def test_damaged_orders_stop_the_agent_from_guessing(bench, tmp_path):
    (tmp_path / "orders.json").write_text('{"version": 1, "mode": "of')
    with pytest.raises(ConfigError, match="Delete the file"):
        bench.start()


async def test_a_simulations_sample_never_steers_a_real_pump(bench):
    assert bench.tick(lockstep=Lockstep()) is None
    assert bench.agent.dropped == {"wrong sender": 1}


async def test_on_other_clocks_only_added_delay_counts_as_age(bench):
    assert {bench.tick().mode for _ in range(200)} == {"auto"}  # their clocks are 5000 s ahead
    bench.peer_clock_offset -= 15
    assert bench.tick().mode == "hold"


async def test_a_flood_of_junk_is_counted_and_leaves_the_memory_flat(bench):
    def flood(count):
        for payload in junk(count):
            bench.publish("coordination/C18/derivative", payload)
        assert bench.tick().mode == "auto"
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before = flood(2000)
        assert flood(100_000) - before < 100_000
    finally:
        tracemalloc.stop()
    assert sum(bench.agent.dropped.values()) > 80_000


def test_an_agent_loads_no_simulator_and_no_numerics():
    code = (
        "import sys, pumpmesh.cli, agents.process; print(*{m.split('.')[0] for m in sys.modules})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"sim_plant", "numpy", "scipy", "numba", "pymodbus"} & set(loaded.stdout.split())
