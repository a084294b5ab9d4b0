"""Radial point location in the triangles that one rank holds."""

import numpy as np

from ..geometry import Array, Indices
from .compiled import compiled, dot3, inlined, minus, radial_weights, row


class Locator:
    """Triangles, anticlockwise, filed in a hash table under the cubic voxels that they may touch."""

    def __init__(self, points: Array, triangles: Indices) -> None:
        self._points, self._triangles = points, triangles
        self._side = 1.5 * np.sqrt(np.mean(squared_edges(points, triangles))) if len(triangles) else 1.0
        members, voxels = voxel_pairs(points, triangles, self._side)
        self._starts, self._members = group(_slot(voxels, len(triangles) + 1), members, len(triangles) + 1)

    def __call__(self, queries: Array) -> tuple[Indices, Array]:
        """The triangle that holds each unit vector, and its non-negative weights (n, 3)."""
        slots = _slot(voxel_keys(queries, self._side), len(self._starts) - 1)
        return _search(self._points, self._triangles, self._starts, self._members, slots, queries)


@inlined
def _key(i: int, j: int, k: int) -> int:
    return (i << 40) + (j << 20) + k


@inlined
def _index(coordinate: float, side: float) -> int:
    return int((coordinate + 2) / side)


@compiled
def voxel_keys(points: Array, side: float) -> Indices:
    """One integer for the voxel that holds each point."""
    keys = np.empty(len(points), np.int64)
    for i in range(len(points)):
        keys[i] = _key(_index(points[i, 0], side), _index(points[i, 1], side), _index(points[i, 2], side))
    return keys


def voxel_centres(keys: Indices, side: float) -> Array:
    return (((keys[:, None] >> np.array([40, 20, 0])) & (2**20 - 1)) + 0.5) * side - 2


@compiled
def squared_edges(points: Array, triangles: Indices) -> Array:
    """The square of the chord opposite each corner of each triangle."""
    result = np.empty(triangles.shape)
    for t in range(len(triangles)):
        for k in range(3):
            edge = minus(row(points, triangles[t, (k + 1) % 3]), row(points, triangles[t, (k + 2) % 3]))
            result[t, k] = dot3(edge, edge)
    return result


@compiled
def voxel_pairs(points: Array, triangles: Indices, side: float) -> tuple[Indices, Indices]:
    """Pairs of a triangle and a voxel that meets the bounding box of the spherical triangle."""
    squares = squared_edges(points, triangles)
    boxes = np.empty((len(triangles), 3, 2), np.int32)
    total = 0
    for t in range(len(triangles)):
        bulge = 1 - np.sqrt(max(1 - max(squares[t, 0], squares[t, 1], squares[t, 2]) / 3, 0.0)) + 1e-9
        count = 1
        for axis in range(3):
            a, b, c = points[triangles[t, 0], axis], points[triangles[t, 1], axis], points[triangles[t, 2], axis]
            boxes[t, axis, 0] = _index(min(a, b, c) - bulge, side)
            boxes[t, axis, 1] = _index(max(a, b, c) + bulge, side) + 1
            count *= boxes[t, axis, 1] - boxes[t, axis, 0]
        total += count
    members, keys = np.empty(total, np.int32), np.empty(total, np.int64)
    n = 0
    for t in range(len(triangles)):
        for i in range(boxes[t, 0, 0], boxes[t, 0, 1]):
            for j in range(boxes[t, 1, 0], boxes[t, 1, 1]):
                for k in range(boxes[t, 2, 0], boxes[t, 2, 1]):
                    members[n], keys[n] = t, _key(np.int64(i), np.int64(j), np.int64(k))
                    n += 1
    return members, keys


@compiled
def group(labels: Indices, members: Indices, count: int) -> tuple[Indices, Indices]:
    """Sort members by label; those of label i are then at starts[i]:starts[i + 1]."""
    starts = np.zeros(count + 1, np.int64)
    for label in labels:
        starts[label + 1] += 1
    starts = np.cumsum(starts)
    cursor = starts[:-1].copy()
    result = np.empty_like(members)
    for i in range(len(labels)):
        result[cursor[labels[i]]] = members[i]
        cursor[labels[i]] += 1
    return starts, result


def _slot(keys: Indices, count: int) -> Indices:
    # The high half of a multiplicative hash, scaled to the table's size.
    mixed = (keys.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)
    return ((mixed * np.uint64(count)) >> np.uint64(32)).astype(np.int32)


@compiled
def _search(
    points: Array, triangles: Indices, starts: Indices, members: Indices, slots: Indices, queries: Array
) -> tuple[Indices, Array]:
    found = np.zeros(len(queries), np.int32)
    weights = np.full((len(queries), 3), np.nan)
    for i in range(len(queries)):
        best = -np.inf
        for m in range(starts[slots[i]], starts[slots[i] + 1]):
            t = members[m]
            a, b, c = row(points, triangles[t, 0]), row(points, triangles[t, 1]), row(points, triangles[t, 2])
            wa, wb, wc = radial_weights(row(queries, i), a, b, c)
            # On an edge, rounding can put a point outside both triangles: keep the nearer miss.
            if wa + wb + wc > 0 and min(wa, wb, wc) > best * (wa + wb + wc):
                best = min(wa, wb, wc) / (wa + wb + wc)
                wa, wb, wc = max(wa, 0.0), max(wb, 0.0), max(wc, 0.0)
                total = wa + wb + wc
                found[i], weights[i, 0], weights[i, 1], weights[i, 2] = t, wa / total, wb / total, wc / total
                if best >= 0:
                    break
    return found, weights
