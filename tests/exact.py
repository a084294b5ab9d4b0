"""Problems whose densities depend only on the angle from a tilted axis, and their exact solutions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from scipy.integrate import cumulative_trapezoid

from firedrake_sphereot import OptimalTransportProblem, OptimalTransportSolver

AXIS = np.array([0.3, -0.5, 0.8]) / np.linalg.norm([0.3, -0.5, 0.8])
THETA = np.linspace(0, np.pi, 200_001)


def unit(points):
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def polar_angle(points, axis=AXIS):
    return np.arccos(np.clip(points @ axis / np.sqrt(np.einsum("ij,ij->i", points, points)), -1, 1))


def x_profile(k):
    """A cap of 30° whose cells are k² times smaller in area than those outside it."""
    gamma = k**-4.0
    return lambda theta: np.sqrt((1 - gamma) / 2 * (np.tanh((np.pi / 6 - theta) / (np.pi / 20)) + 1) + gamma)


def cross(points):
    """Two crossing rings, with no exact solution."""
    rings = (polar_angle(points, np.array([side * np.sqrt(3) / 2, 0, 0.5])) for side in (1, -1))
    return 1 + sum(10 / np.cosh(5 * (d**2 - (np.pi / 2) ** 2)) ** 2 for d in rings)


def _share(values):
    mass = cumulative_trapezoid(values * np.sin(THETA), THETA, initial=0)
    return mass / mass[-1]


@dataclass
class Case:
    f1: Callable | None
    f2: Callable | None
    cost: str = "geodesic"

    @property
    def source(self):
        return (lambda x: self.f1(polar_angle(x))) if self.f1 else 1.0

    @property
    def target(self):
        return (lambda x: self.f2(polar_angle(x))) if self.f2 else 1.0

    @cached_property
    def _profiles(self):
        f1, f2 = ((f or np.ones_like)(THETA) for f in (self.f1, self.f2))
        matched = np.interp(_share(f1), _share(f2 if self.cost == "geodesic" else f2[::-1]), THETA)
        slope = matched - THETA if self.cost == "geodesic" else np.tan((matched - THETA) / 2) / 2
        u = cumulative_trapezoid(slope, THETA, initial=0)
        return u - np.trapezoid(u * np.sin(THETA), THETA) / 2, matched

    def u(self, points):
        return np.interp(polar_angle(points), THETA, self._profiles[0])

    def map(self, points):
        matched = np.interp(polar_angle(points), THETA, self._profiles[1])[:, None]
        image = np.cos(matched) * AXIS + np.sin(matched) * unit(points - np.outer(points @ AXIS, AXIS))
        return image if self.cost == "geodesic" else -image

    def solver(self, mesh, scheme="filtered", parameters=None, **options):
        u = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        problem = OptimalTransportProblem(u, self.source, self.target, self.cost, **options)
        return u, OptimalTransportSolver(problem, scheme, parameters)

    def errors(self, mesh, scheme="filtered", parameters=None, **options):
        """The largest errors in u and in T at the vertices, and the report."""
        u, solver = self.solver(mesh, scheme, parameters, **options)
        report = solver.solve()
        x = vertices(mesh)
        u_error = np.abs(u.dat.data_ro - self.u(x))
        map_error = np.linalg.norm(unit(solver.transport_map.dat.data_ro) - self.map(x), axis=1)
        return *(mesh.comm.allreduce(error.max(initial=0), op=max) for error in (u_error, map_error)), report


CASES = {
    "smooth": Case(None, lambda t: np.exp(np.cos(t))),
    "log": Case(lambda t: 1 + np.cos(2 * t) / 2, lambda t: np.exp(np.cos(t)), "log"),
    "X4": Case(None, x_profile(4)),
    "X16": Case(None, x_profile(16)),
    "jump": Case(lambda t: 1 + 4.0 * (t < 1), None),
    "cap": Case(lambda t: 1.0 * (t < 1.5), None),
}


def vertices(mesh):
    """This rank's own vertices, in the order of a P1 Function."""
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates).dat.data_ro.copy()


def random_points(count, seed=0):
    return unit(np.random.default_rng(seed).normal(size=(count, 3)))


def print_errors():
    """The manual's table of errors."""
    meshes = [fd.IcosahedralSphereMesh(1, level) for level in (3, 4, 5)]
    for name, case in CASES.items():
        default, monotone = ([case.errors(mesh, scheme) for mesh in meshes] for scheme in ("filtered", "monotone"))
        errors = [
            [f"{result[k]:.1e}" for result in results] for results, k in ((default, 0), (default, 1), (monotone, 0))
        ]
        columns = [*errors[:2], [str(result[2].iterations) for result in default], errors[2]]
        print(f"| {name} |", *(" / ".join(column) + " |" for column in columns))


if __name__ == "__main__":
    print_errors()
