"""Side-by-side times against mixed elements, discrete transport and a Helmholtz solve."""

from itertools import count, islice

import firedrake as fd
import numpy as np
import ot

from firedrake_sphereot import MeshMover, OptimalTransportProblem, OptimalTransportSolver
from firedrake_sphereot.geometry import norm, normalise

from . import mcrae
from .cases import AXIS, MONITORS, equidistribution, helmholtz, smooth, smooth_map, timed, x4


def against_mcrae(name, level=5):
    """Seconds and equidistribution: ours, and each baseline method's when it first comes within 10% of its last."""
    mesh, monitor = fd.IcosahedralSphereMesh(1, level), MONITORS[name]
    seconds, moved = timed(lambda: MeshMover(mesh, monitor(fd.SpatialCoordinate(mesh))).new_coordinates(), repeats=6)
    results = {"sphereot": (seconds, equidistribution(mesh, moved.dat.data_ro, monitor))}
    for method, settings in mcrae.TUNED[name].items():

        def run(steps, method=method, settings=settings):
            return islice(getattr(mcrae, method)(mesh, monitor, **settings), steps)

        history = np.array([equidistribution(mesh, vertices(), monitor) for vertices in run(60)])
        steps = 1 + int(np.argmax(history <= 1.1 * history[-1]))
        results[method] = timed(lambda run=run, steps=steps: list(run(steps))[-1](), repeats=3)[0], history[steps - 1]
    return results


def against_pot(level=5):
    """For each of POT's solvers: its seconds and error in T, and ours on the coarsest mesh that does no worse."""
    mesh = fd.IcosahedralSphereMesh(1, level)
    x = mesh.coordinates.dat.data_ro
    areas = fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "CG", 1)) * fd.dx).dat.data_ro
    a, b = areas / areas.sum(), areas * smooth(x) / (areas * smooth(x)).sum()

    def barycentric(plan):
        return normalise(plan(np.arccos(np.clip(x @ x.T, -1, 1)) ** 2 / 2) @ x)

    plans = {
        "exact": lambda costs: ot.emd(a, b, costs, numItermax=10**9),
        "Sinkhorn": lambda costs: ot.sinkhorn(a, b, costs, reg=0.02, stopThr=1e-5, numItermax=10**4),
    }
    results = {}
    for name, plan in plans.items():
        seconds, image = timed(lambda plan=plan: barycentric(plan))
        error = norm(image - smooth_map(x)).max()
        results[name] = (seconds, error, *next(ours for k in count(1) if (ours := _smooth_case(k))[1] <= error))
    return results


def _smooth_case(level):
    mesh = fd.IcosahedralSphereMesh(1, level)

    def solve():
        solver = OptimalTransportSolver(
            OptimalTransportProblem(fd.Function(fd.FunctionSpace(mesh, "CG", 1)), 1, smooth)
        )
        solver.solve()
        return solver.transport_map.dat.data_ro

    seconds, image = timed(solve, repeats=10)
    return seconds, norm(image - smooth_map(mesh.coordinates.dat.data_ro)).max(), level


def against_helmholtz(level=7):
    """Seconds for a Helmholtz solve, a cold X4 solve, and a warm move with the monitor turned by 1°."""
    mesh, axis = fd.IcosahedralSphereMesh(1, level), fd.Constant(AXIS)
    monitor = x4(fd.SpatialCoordinate(mesh), axis)
    limit = timed(lambda: helmholtz(mesh), repeats=4)[0]

    def cold():
        mover = MeshMover(mesh, monitor)
        mover.new_coordinates()
        return mover

    cold_seconds, mover = timed(cold, repeats=3)
    sideways, warm = normalise(np.cross(AXIS, [0, 0, 1])), []
    for turn in np.radians(np.arange(1, 6)):
        axis.assign(np.cos(turn) * AXIS + np.sin(turn) * sideways)
        warm.append(timed(mover.move)[0])
    return limit, cold_seconds, float(np.median(warm))
