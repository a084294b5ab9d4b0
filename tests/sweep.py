"""Move meshes to seeded random monitors, and check each outcome independently.

Usage: python tests/sweep.py [COUNT [FIRST_SEED]]

Each move must give an untangled mesh, or a clear error with the mesh untouched. A monitor counts as resolvable if an
equidistributed cell, wherever it lies, sees the monitor change by less than a factor of two across it.
"""

import sys
import warnings
from collections import Counter
from functools import cache

import firedrake as fd
import numpy as np
from exact import polar_angle, random_points, unit

from firedrake_sphereot import MeshMover

MESHES = {
    "icosahedral": lambda: fd.IcosahedralSphereMesh(1, 4),
    "cubed": lambda: fd.CubedSphereMesh(1, 4),
    "Earth-radius": lambda: fd.IcosahedralSphereMesh(6.371e6, 3),
}
# The poles, both seams, and a corner of the cube and of the icosahedron.
SPECIAL = unit(np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [-1, 0, 0], [1, 1, 1], [0, 1, (1 + 5**0.5) / 2]]))
PROBES = random_points(20000)


def random_monitor(rng):
    def axis():
        return SPECIAL[rng.integers(len(SPECIAL))] if rng.random() < 0.4 else unit(rng.normal(size=3))

    kind, count = rng.choice(["bumps", "fronts", "noise"]), rng.integers(1, 4)
    axes, widths = [axis() for _ in range(count)], np.exp(rng.uniform(np.log(0.05), np.log(1), count))
    radii, waves, phases = rng.uniform(0.3, 2.5, count), rng.normal(size=(3, 12)), rng.uniform(0, 7, 12)

    def shape(x):
        if kind == "noise":
            return np.sin(unit(x) @ waves / (2 * widths[0]) + phases).sum(axis=1)
        angles = np.array([polar_angle(x, a) for a in axes]).T
        return (np.exp(-((angles / widths) ** 2)) if kind == "bumps" else np.tanh((radii - angles) / widths)).sum(
            axis=1
        )

    low, high = np.percentile(shape(PROBES), [0, 100])
    ratio, scale, geometric = 2 ** rng.uniform(0, 8), 10 ** rng.uniform(-12, 12), rng.random() < 0.5

    def monitor(x):
        share = np.clip((shape(x) - low) / (high - low), 0, 1)
        return scale * (ratio**share if geometric else 1 + (ratio - 1) * share)

    return monitor


def is_resolvable(monitor, cells):
    values = monitor(PROBES)
    diameters = np.sqrt(2 * 4 * np.pi / cells * values.mean() / values)
    e1 = unit(np.cross(PROBES, [0.1, 0.2, 1]))
    slopes = np.hypot(*(np.log(monitor(PROBES + 1e-5 * e) / values) / 1e-5 for e in (e1, np.cross(PROBES, e1))))
    return bool((slopes * diameters).max() < np.log(2))


def corner_signs(mesh):
    cells = mesh.coordinates.cell_node_map().values
    corners = mesh.coordinates.dat.data_ro_with_halos[cells[:, [0, 1, 3, 2]] if cells.shape[1] == 4 else cells]
    return np.sign(np.linalg.det(np.stack([corners, np.roll(corners, 1, 1), np.roll(corners, 2, 1)], axis=2)))


@cache
def mesh_and_first_coordinates(name):
    mesh = MESHES[name]()
    return mesh, mesh.coordinates.copy(deepcopy=True)


def trial(seed):
    """Whether the monitor is resolvable, and "moved", "moved with a notice" or "refused"."""
    mesh, first = mesh_and_first_coordinates(list(MESHES)[seed % 3])
    mesh.coordinates.assign(first)
    signs, monitor = corner_signs(mesh), random_monitor(np.random.default_rng(seed))
    resolvable = is_resolvable(monitor, mesh.comm.allreduce(mesh.cell_set.size))
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        try:
            report = MeshMover(mesh, monitor).move()
        except fd.ConvergenceError as error:
            assert "finer mesh" in str(error)
            assert np.array_equal(mesh.coordinates.dat.data_ro, first.dat.data_ro)
            return resolvable, "refused"
    assert np.array_equal(corner_signs(mesh), signs), f"seed {seed} tangled the mesh silently"
    assert all(notice.category.__name__ == "Notice" for notice in notices), [str(n.message) for n in notices]
    assert notices or report.equidistribution < 0.3
    return resolvable, "moved with a notice" if notices else "moved"


def main(count=1000, first=0):
    counts = Counter()
    for seed in range(first, first + count):
        resolvable, outcome = trial(seed)
        counts[resolvable, outcome] += 1
        if resolvable and outcome != "moved":
            print(f"seed {seed}: resolvable, and {outcome}", flush=True)
    for (resolvable, outcome), number in sorted(counts.items()):
        print(f"{'resolvable' if resolvable else 'too sharp'}, {outcome}: {number}")
    if counts[True, "refused"] > 0.01 * sum(number for (resolvable, _), number in counts.items() if resolvable):
        sys.exit("more than 1% of the resolvable monitors were refused")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
