"""A sparse L·D·Lᵀ solver that compiled code can call, for a pattern that never changes."""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sim_plant.engine import Floats
from sim_plant.jit import inner
from topology.graph import Indices


class Matrix(NamedTuple):
    diagonal: Floats
    below: Floats  # the entries under the diagonal, column after column
    right: Floats  # the right-hand side; after `solve`, the solution
    work: Floats
    column_start: Indices
    row_of: Indices  # of each entry in `below`
    column_of: Indices
    row_start: Indices
    by_row: Indices  # the same entries, row after row


def analyse(
    size: int, edges: Iterable[tuple[int, int]]
) -> tuple[Matrix, list[int], dict[tuple[int, int], int]]:
    """Order the unknowns by minimum degree, and lay out the factor.

    Also returns each unknown's row, and the place in `below` for each (row, column).
    """
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for a, b in edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    rows = [-1] * size
    order: list[int] = []
    queue = [(len(near), unknown) for unknown, near in enumerate(neighbours)]
    heapq.heapify(queue)
    while queue:
        degree, unknown = heapq.heappop(queue)
        near = neighbours[unknown]
        if rows[unknown] < 0 and degree == len(near):
            rows[unknown] = len(order)
            order.append(unknown)
            for other in near:
                neighbours[other] |= near
                neighbours[other] -= {other, unknown}
                heapq.heappush(queue, (len(neighbours[other]), other))

    entries = [
        (row, column)
        for column, unknown in enumerate(order)
        for row in sorted(rows[other] for other in neighbours[unknown])
    ]
    row_of, column_of = np.array(entries, dtype=np.int64).reshape(-1, 2).T.copy()
    by_row = np.argsort(row_of, kind="stable")
    bounds = np.arange(size + 1)
    matrix = Matrix(
        diagonal=np.zeros(size),
        below=np.zeros(len(entries)),
        right=np.zeros(size),
        work=np.zeros(size),
        column_start=np.searchsorted(column_of, bounds),
        row_of=row_of,
        column_of=column_of,
        row_start=np.searchsorted(row_of[by_row], bounds),
        by_row=by_row,
    )
    return matrix, rows, {entry: place for place, entry in enumerate(entries)}


@inner
def solve(matrix: Matrix) -> None:
    """Solve for a network's matrix. `diagonal` holds only each row's sum.

    That sum is the node's conductance to fixed heads, and the entries are the negated
    conductances between nodes. Carrying the sum through the elimination builds every pivot from
    positive terms, so a part that hangs on a shut valve is not lost to rounding.
    """
    diagonal, below, right, work, column_start, row_of, column_of, row_start, by_row = matrix
    size = len(diagonal)
    for j in range(size):
        first, last = column_start[j], column_start[j + 1]
        for entry in range(first, last):
            work[row_of[entry]] = below[entry]
        grounded = diagonal[j]
        for place in range(row_start[j], row_start[j + 1]):
            entry = by_row[place]
            k = column_of[entry]
            factor = below[entry]
            grounded -= factor * diagonal[k]
            right[j] -= factor * right[k]
            for later in range(entry + 1, column_start[k + 1]):
                work[row_of[later]] -= below[later] * factor * work[k]
        pivot = grounded
        for entry in range(first, last):
            pivot -= work[row_of[entry]]
        for entry in range(first, last):
            below[entry] = work[row_of[entry]] / pivot
        diagonal[j] = grounded
        work[j] = pivot
    for j in range(size - 1, -1, -1):
        value = right[j] / work[j]
        for entry in range(column_start[j], column_start[j + 1]):
            value -= below[entry] * right[row_of[entry]]
        right[j] = value
