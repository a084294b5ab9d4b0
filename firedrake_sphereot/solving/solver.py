"""The solver that users hold, and its report."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape

from ..collective import notify, together
from ..densities import as_density
from ..densities.balanced import Source, Target
from ..geometry import Array, distance, norm, normalise
from ..schemes.discretisation import Discretisation
from ..schemes.equation import Data, Gradient
from ..schemes.monotone import gradient_limit
from ..stencils.surface import Surface
from .citations import cite
from .newton import Newton
from .problem import OptimalTransportProblem
from .strategy import Strategy

SCHEMES = ("filtered", "compact", "monotone")
#: The range of λ / A(0) outside which errors in the map are of order 1.
_SOUND_IMBALANCE = (-0.09, 0.2)


@dataclass(frozen=True)
class Report:
    """What a solve did.

    Attributes
    ----------
    iterations, linear_iterations
        Newton and Krylov steps, failed attempts included.
    residual
        The root-mean-square residual at the vertices.
    cost
        The total transport cost, for unit mass on the unit sphere.
    filtered_fraction, filter_width
        The share of vertices at which the filter acts, and its ε. Both are 0 for the other schemes.
    continuation_steps
        The stages that continuation solved; 0 if it was not needed.
    imbalance
        λ, the discrete mass imbalance, which tends to 0 with h.
    gradient_bound
        R, as it ended.
    """

    iterations: int
    linear_iterations: int
    residual: float
    cost: float
    filtered_fraction: float
    filter_width: float
    continuation_steps: int
    imbalance: float
    gradient_bound: float


class OptimalTransportSolver:
    """Solves an :class:`OptimalTransportProblem`.

    Parameters
    ----------
    scheme
        ``"filtered"`` (convergent, and second order where the data is smooth), ``"monotone"`` (convergent, first
        order) or ``"compact"`` (second order, with no guarantee).
    solver_parameters
        PETSc options, which update the defaults: Newton with backtracking, GMRES and GAMG.
    options_prefix
        The prefix of this solver's options on the command line. ``""`` gives it the bare ones.

    Attributes
    ----------
    transport_map
        A vector P1 Function: T at the vertices, on the mesh's own sphere. Each solve updates it.
    """

    @PETSc.Log.EventDecorator("SphereOTSetUp")
    def __init__(
        self,
        problem: OptimalTransportProblem,
        scheme: str = "filtered",
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        if not isinstance(problem, OptimalTransportProblem):
            raise TypeError(f"the solver takes an OptimalTransportProblem, not a {type(problem).__name__}")
        if scheme not in SCHEMES:
            raise ValueError(f"unknown scheme {scheme!r}: use one of {', '.join(map(repr, SCHEMES))}")
        if problem.underestimate and scheme == "compact":
            raise ValueError('underestimate=True acts on the monotone scheme: use scheme="filtered" or "monotone"')
        refuse_annotation()
        cite()
        self._problem, self._scheme = problem, scheme
        self._options = solver_parameters, options_prefix
        self._mesh = problem.u.function_space().mesh()
        self._set_up()
        self.transport_map = fd.Function(fd.VectorFunctionSpace(self._mesh, "CG", 1), name="transport_map")
        self.transport_map.dat.data_wo[:] = self._patch.radius * self._patch.own_points
        self._solution: Array | None = None
        self._surface: Surface | None = None

    @property
    def snes(self) -> PETSc.SNES:
        """The PETSc SNES."""
        return self._newton.snes

    def solve(self, *, fallback: bool = True) -> Report:
        """Solve from the problem's u, and leave the potential there.

        With ``fallback=False``, only Newton's method from u is tried, so that a failure is quick.

        Raises
        ------
        firedrake.ConvergenceError
            If no solution is found. u and `transport_map` are then unchanged.
        """
        report, data = self._solve(fallback)
        # λ takes up whatever mass the vertices miss. Underestimation leaves some out on purpose, and makes λ positive.
        least, most = _SOUND_IMBALANCE[0], np.inf if data.underestimate else _SOUND_IMBALANCE[1]
        if not least < report.imbalance / data.cost._scale < most:
            notify(
                f"the mesh does not resolve the densities (the mass imbalance is {report.imbalance:.2f}), so the "
                "map may be far from the true one. Use a finer mesh, or smoother densities."
            )
        return report

    @PETSc.Log.EventDecorator("SphereOTSolve")
    def _solve(self, fallback: bool, *guesses: Array) -> tuple[Report, Data]:
        """Solve from the best of u and the other guesses."""
        refuse_annotation()
        if not self._mesh.comm.allreduce(np.array_equal(self._coordinates, self._mesh.coordinates.dat.data_ro), op=min):
            self._set_up()
        patch, newton, u = self._patch, self._newton, self._problem.u
        start = u.dat.data_ro.copy()
        if patch.sum(~np.isfinite(start)):
            raise ValueError("the initial guess u has NaN or infinite values: assign 0 to it")

        newton.iterations = newton.linear_iterations = 0
        strategy = Strategy(self._discretisation, newton, self._read_data(), fallback)
        solution = getattr(strategy, self._scheme)(strategy.best_start([start, *guesses]))
        self._check(strategy, solution)

        cost = strategy.data.cost
        p = self._discretisation.gradient(solution, accurate=self._scheme != "monotone" and strategy.fraction < 1)
        limit = gradient_limit(patch, cost) if self._scheme == "monotone" or strategy.fraction else cost._largest
        if strategy.bound_active or patch.sum((np.hypot(*p) >= limit) & (strategy.data.source.values > 0)):
            raise fd.ConvergenceError(
                "the potential's gradient is held at its bound, so it does not solve the transport problem: mass must "
                "go further than the cost allows. Try a finer mesh, densities that are more alike, or another cost."
            )
        image = Gradient(patch, cost, p, cost._largest).image()
        masses = strategy.data.source.weights * strategy.data.source.values
        with together(patch.comm):
            costs = cost._f(distance(patch.own_points, image).clip(1e-12, np.pi - 1e-12))
        u.dat.data_wo[:] = solution
        self.transport_map.dat.data_wo[:] = patch.radius * image
        self._solution, self._surface = np.column_stack([solution, image]), None
        report = Report(
            iterations=newton.iterations,
            linear_iterations=newton.linear_iterations,
            residual=float(strategy.residual),
            cost=patch.sum(masses * costs),
            filtered_fraction=strategy.fraction,
            filter_width=float(strategy.width),
            continuation_steps=strategy.stages,
            imbalance=float(strategy.imbalance),
            gradient_bound=float(strategy.data.bound),
        )
        return report, strategy.data

    def evaluate(self, points: ArrayLike) -> tuple[Array, Array]:
        """u (n,) and T (n, 3), from the last solve, in the directions of any points (n, 3).

        Collective: every rank calls it, each with its own points or with none.
        """
        if self._solution is None:
            raise ValueError("there is no solution to evaluate yet: call solve() first")
        patch = self._patch
        with together(patch.comm):
            points = np.asarray(points, dtype=float)
            if points.size and points.shape[-1:] != (3,):
                raise ValueError(f"points must have shape (n, 3), not {points.shape}")
            rows = points.reshape(-1, 3)
            if not (np.isfinite(rows).all() and (norm(rows) > 0).all()):
                raise ValueError("points must be finite and away from the origin, to have a direction")
        if self._surface is None:
            values = np.column_stack([patch.with_ghosts(column) for column in self._solution.T])
            self._surface = Surface(patch.comm, patch.points, patch.own_triangles, values)
        values = self._surface(normalise(rows)).reshape(*(points.shape[:-1] if points.size else (0,)), 4)
        return values[..., 0], patch.radius * normalise(values[..., 1:])

    def _set_up(self) -> None:
        # In parallel, PETSc frees the objects of dropped solvers only when all ranks ask together.
        PETSc.garbage_cleanup(self._mesh.comm)
        self._discretisation = Discretisation(self._mesh)
        self._patch = self._discretisation.patch
        self._newton = Newton(self._patch, *self._options)
        self._coordinates = self._mesh.coordinates.dat.data_ro.copy()
        self._solution = None

    @PETSc.Log.EventDecorator("SphereOTDensities")
    def _read_data(self) -> Data:
        problem, patch, name = self._problem, self._patch, self._problem._target_name
        source = Source(patch, as_density(problem.source, self._mesh, "source", continuous=False))
        target = Target(patch, as_density(problem.target, self._mesh, name), problem.floor, name)
        # R exceeds any true gradient where the cost limits those, and otherwise starts small and grows as needed.
        bound = 1.25 * problem.cost._reach if np.isfinite(problem.cost._reach) else 8 * problem.cost._scale
        return Data(problem.cost, source, target, problem.underestimate, bound)

    def _check(self, strategy: Strategy, solution: Array | None) -> None:
        name = self._problem._target_name
        advice = f"Try a finer mesh, or a {name} that is smoother or has a smaller ratio of largest to smallest value"
        if solution is None:
            if self._scheme == "compact":
                advice += ', or scheme="filtered"'
            raise fd.ConvergenceError(
                f"the {self._scheme} scheme did not converge: Newton's method stopped with {self._newton.failure}, and "
                f"continuation got {int(100 * strategy.reached)}% of the way from uniform densities. {advice}. "
                "If you set solver_parameters, allow more iterations; snes_monitor shows them."
            )
        if strategy.narrowed:
            notify(
                "Newton's method could not solve the filtered equations at their full width, so the result is nearer "
                f"the monotone scheme's, which is first order. {advice}."
            )


def refuse_annotation() -> None:
    if annotate_tape():
        raise ValueError(
            "transport solves are not differentiable by pyadjoint: call them inside `with stop_annotating():`"
        )
