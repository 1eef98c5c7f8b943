import json
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.faults import FaultyPath
from broker.inbox import Inbox
from broker.messages import LinkFault, Setpoint
from broker.topics import Topics


def payload(seq, **changes):
    fields = {"v": 1, "sender": "C2", "boot": "a", "seq": seq, "time_s": 0.5, "clock": "c"}
    return json.dumps(fields | {"quality": "good", "lift_bar": 0.1} | changes).encode()


def received(*payloads):
    dropped = Counter()
    inbox = Inbox(Setpoint, dropped)
    return [m.seq for p in payloads if (m := inbox.receive("C2", p))], dict(dropped)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (payload(5), "duplicate"),
        (payload(4), "old"),
        (payload(9, lift_bar=float("nan")), "non-finite"),
        (payload(9, lift_bar=float("inf")), "non-finite"),
        (payload(9, lift_bar="0.1"), "malformed"),
        (payload(9, v=2), "malformed"),
        (b"[" * 5000, "malformed"),
        (payload(9, extra="x" * 70000), "oversized"),
        (payload(9, sender="C16"), "wrong sender"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_dropped_and_counted(bad, cause):
    assert received(payload(5), bad, payload(6)) == ([5, 6], {cause: 1})


def test_a_field_from_a_later_version_is_ignored():
    assert received(payload(1, novelty=3)) == ([1], {})


def test_a_restarted_sender_is_heard_and_its_earlier_life_is_not():
    assert received(payload(50), payload(1, boot="b"), payload(51)) == ([50, 1], {"old": 1})


def test_one_absurd_sequence_number_does_not_silence_a_sender_for_good():
    heard, _ = received(payload(10**9), *map(payload, range(100)))
    assert heard[-1] == 99


@given(st.binary(max_size=300))
def test_no_bytes_get_an_exception_out_of_the_inbox(junk):
    assert received(junk) == ([], {"malformed": 1})


@given(
    st.text(min_size=1, max_size=30).filter(
        lambda name: name.encode(errors="ignore").decode() == name
    )
)
def test_any_name_is_one_level_of_a_topic(name):
    topic = Topics("a/+").of(name, "sample")
    assert topic.count("/") == 4
    assert not set(topic) & set("+#\0 ")
    assert Topics.agent_in(topic) == name


def carried(count, seed=0, **fault):
    path = FaultyPath(seed, "C2", "C16")
    return [path.carry([payload(k)], k, [LinkFault(**fault)]) for k in range(count)]


@pytest.mark.parametrize(("burst", "mean_run"), [(0.0, 1 / 0.7), (10.0, 10)])
def test_loss_has_its_rate_and_its_burst_length(burst, mean_run):
    pattern = "".join(
        " " if arrived else "x" for arrived in carried(20000, kind="loss", value=0.3, spread=burst)
    )
    assert pattern.count("x") / 20000 == pytest.approx(0.3, abs=0.03)
    assert pattern.count("x") / len(pattern.split()) == pytest.approx(mean_run, rel=0.1)


def test_delay_stays_within_its_jitter():
    ticks = carried(200, kind="delay", value=5.0, spread=2.0)
    delays = {now - json.loads(p)["seq"] for now, arrived in enumerate(ticks) for p in arrived}
    assert delays == {4, 5, 6, 7}


@pytest.mark.parametrize(
    ("kind", "causes"),
    [
        ("duplicate", {"duplicate"}),
        ("reorder", {"old"}),
        ("corrupt", {"malformed", "non-finite", "oversized"}),
    ],
)
def test_each_fault_shows_in_the_receivers_counts(kind, causes):
    heard, dropped = received(
        *(p for arrived in carried(200, kind=kind, value=0.3) for p in arrived)
    )
    assert set(dropped) == causes
    assert heard == sorted(set(heard))


def test_faults_repeat_with_the_seed_and_spare_other_agents():
    assert carried(50, 1, kind="loss", value=0.5) == carried(50, 1, kind="loss", value=0.5)
    assert carried(50, 1, kind="loss", value=0.5) != carried(50, 2, kind="loss", value=0.5)
    assert all(carried(5, kind="cut", target="C18"))
