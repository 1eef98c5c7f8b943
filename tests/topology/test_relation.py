from dataclasses import replace

import numpy as np
import pytest

import pumpmesh
from benchmarks.made_up import valve_town
from topology.graph import cycle_matrix, incidence_matrix
from topology.links import Pipe
from topology.nodes import Tank
from topology.relation import find_relation

SUPPLY, LOCAL = ["C2", "C16"], ["C18", "C25", "C32"]


def by_pseudo_inverse(network, supply, local):
    """Eq. 4.29 as it is written."""
    cycles = cycle_matrix(network).toarray()
    of_local, of_supply = (
        cycles[:, [network.link_index[p] for p in pumps]] for pumps in (local, supply)
    )
    return np.linalg.pinv(of_local) @ of_supply @ np.ones(len(supply))


def test_the_water_wall_has_ten_loops_that_obey_the_node_law(waterwall):
    incidence, cycles = incidence_matrix(waterwall.network), cycle_matrix(waterwall.network)
    assert (incidence.shape, cycles.shape) == ((24, 33), (10, 33))
    assert np.linalg.matrix_rank(cycles.toarray()) == 10
    assert not (incidence @ cycles.T).toarray().any()


def test_r_of_the_water_wall_is_all_ones_and_exact(waterwall):
    assert waterwall.relation.R == {"C18": 1, "C25": 1, "C32": 1}
    assert by_pseudo_inverse(waterwall.network, SUPPLY, LOCAL) == pytest.approx([1, 1, 1])
    assert waterwall.relation.inexact == []


@pytest.mark.parametrize("seed", range(12))
def test_r_from_zones_equals_the_pseudo_inverse_formula(seed, scenario_file):
    town = pumpmesh.load(
        scenario_file(valve_town(seed, districts=3 + seed % 5, series=seed % 3 > 0))
    )
    relation = town.relation.R
    expected = by_pseudo_inverse(town.network, ["S1", "S2"], list(relation))
    assert list(relation.values()) == pytest.approx(expected, abs=1e-9)
    assert (0 in relation.values()) == (seed % 3 > 0)


def pipe(start, end):
    return Pipe("extra", start, end, 1, 0.01, "fixed", 0.02)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda n: n.with_links([pipe("n4", "n10")]), "bypass C18"),
        (lambda n: n.with_nodes([replace(n.node("n5"), emitter=0.1)]), "depends on pressure: n5"),
        (
            lambda n: n.with_nodes([Tank("T", 0, 1, 0, 2, 1)]).with_links([pipe("n5", "T")]),
            "tank: T",
        ),
    ],
)
def test_what_makes_flows_change_with_the_supply_is_named(waterwall, change, reason):
    assert reason in "; ".join(find_relation(change(waterwall.network), SUPPLY, LOCAL).inexact)
