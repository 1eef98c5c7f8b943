"""Where to draw each node."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sim_plant.engine import Floats
from topology.graph import link_ends
from topology.network import Network

_PIVOTS = 30
_REFINED_UP_TO = 400  # nodes; the refinement takes their square


def positions(network: Network) -> Floats:
    """The network's own coordinates where it has them, scaled to a longer side of 1, y upwards."""
    given = np.array([node.position or (np.nan, np.nan) for node in network.nodes], dtype=float)
    drawn = [k for k in network.links if not _meets_air(network, k.start, k.end)]
    starts, ends = link_ends(network, drawn)
    size = len(network.nodes)
    joined = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    graph = (joined + joined.T).tocsr()
    missing = np.isnan(given[:, 0])
    if missing.mean() > 0.5:
        given = _by_distances(graph)
    elif missing.any():
        known = np.flatnonzero(~missing)
        nearest = csgraph.dijkstra(graph, indices=known, min_only=True, return_predecessors=True)[2]
        given[missing] = given[np.where(nearest < 0, known[0], nearest)[missing]]
    given -= given.min(axis=0)
    scaled: Floats = given / (given.max() or 1.0)
    return scaled


def _meets_air(network: Network, *nodes: str) -> bool:
    return any(map(network.is_atmosphere, nodes))


def _hops(graph: sparse.csr_array, origins: list[int]) -> Floats:
    hops: Floats = csgraph.dijkstra(graph, indices=origins, unweighted=True)
    return np.where(np.isinf(hops), hops[np.isfinite(hops)].max() / 2 + 1, hops)


def _by_distances(graph: sparse.csr_array) -> Floats:
    """Scaling from a few far-apart nodes, then stress majorisation if the graph is small."""
    size = graph.shape[0]
    rows = [_hops(graph, [0])[0]]
    for _ in range(min(_PIVOTS, size) - 1):
        rows.append(_hops(graph, [int(np.min(rows, axis=0).argmax())])[0])
    squares = np.array(rows).T ** 2
    squares -= squares.mean(axis=0) + squares.mean(axis=1, keepdims=True) - squares.mean()
    vectors, values, _ = np.linalg.svd(squares, full_matrices=False)
    points: Floats = vectors[:, :2] * np.sqrt(values[:2])
    if size <= _REFINED_UP_TO:
        wanted = _hops(graph, list(range(size)))
        weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
        points += np.random.default_rng(0).normal(0, 0.1, points.shape)
        for _ in range(100):
            apart = points[:, None] - points
            pull = weights * wanted / np.maximum(np.linalg.norm(apart, axis=2), 1e-9)
            points = (weights @ points + (pull[..., None] * apart).sum(axis=1)) / weights.sum(
                axis=1
            )[:, None]
    return points
