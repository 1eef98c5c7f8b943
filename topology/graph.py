"""The network as a graph (Mølgaard and Pétursson, section 2.2)."""

from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from topology.links import Link
from topology.network import Network
from topology.nodes import Junction

Indices = NDArray[np.int64]


def link_ends(network: Network, links: Iterable[Link] | None = None) -> tuple[Indices, Indices]:
    """The node indices at which the links start and end."""
    index = network.node_index
    chosen = network.links if links is None else list(links)
    return (
        np.array([index[link.start] for link in chosen], dtype=np.int64),
        np.array([index[link.end] for link in chosen], dtype=np.int64),
    )


def components(network: Network, links: Iterable[Link]) -> Indices:
    """For each node, the number of the part it lies in when only these links join nodes."""
    starts, ends = link_ends(network, links)
    size = len(network.nodes)
    joined = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    return np.asarray(csgraph.connected_components(joined, directed=False)[1], dtype=np.int64)


def unsupplied_nodes(network: Network) -> list[str]:
    """The junctions with no path to any reservoir or tank."""
    parts = list(zip(network.nodes, components(network, network.links).tolist(), strict=True))
    supplied = {part for node, part in parts if not isinstance(node, Junction)}
    return [node.id for node, part in parts if part not in supplied]


def incidence_matrix(network: Network) -> sparse.csr_array:
    """H of eq. 2.28: +1 where a link leaves a node, −1 where it enters."""
    starts, ends = link_ends(network)
    count = len(network.links)
    entries = (np.repeat([1.0, -1.0], count), (np.r_[starts, ends], np.tile(np.arange(count), 2)))
    return sparse.csr_array(entries, shape=(len(network.nodes), count))


def spanning_tree(network: Network) -> dict[int, int]:
    """For each junction, the link towards the root. All reservoirs and tanks are that root."""
    starts, ends = link_ends(network)
    neighbours: list[list[tuple[int, int]]] = [[] for _ in network.nodes]
    for link, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
        neighbours[start].append((end, link))
        neighbours[end].append((start, link))
    queue = deque(i for i, node in enumerate(network.nodes) if not isinstance(node, Junction))
    reached = set(queue)
    tree = {}
    while queue:
        for node, link in neighbours[queue.popleft()]:
            if node not in reached:
                reached.add(node)
                tree[node] = link
                queue.append(node)
    return tree


def cycle_matrix(network: Network) -> sparse.csr_array:
    """B of eq. 2.30: one row for the cycle that each chord closes, in the chord's direction."""
    starts, ends = link_ends(network)
    tree = spanning_tree(network)
    chords = sorted(set(range(len(network.links))) - set(tree.values()))
    cycles = sparse.dok_array((len(chords), len(network.links)))
    for row, chord in enumerate(chords):
        cycles[row, chord] = 1
        # Where the two paths to the root run together, their entries cancel.
        for node, sense in ((ends[chord], 1), (starts[chord], -1)):
            while node in tree:
                link = tree[node]
                along = starts[link] == node
                cycles[row, link] += sense if along else -sense
                node = ends[link] if along else starts[link]
    return cycles.tocsr()
