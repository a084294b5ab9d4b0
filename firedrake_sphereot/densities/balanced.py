"""A source and a target, checked, and scaled to mean 1 so that their masses balance."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..geometry import Array, Mask, normalise, place
from ..stencils.ball import minima
from ..stencils.patch import Patch
from . import Density, Uniform
from .table import Table

#: Relative to a density's size, values this small are rounded zeros.
_ZERO = 1e-13

#: Each corner's sample of a cell is the centroid of the part nearest that corner.
_CORNER_SAMPLES = {3: np.array([22, 7, 7]) / 36, 4: np.array([9, 3, 1, 3]) / 16}


class Source:
    """f1 at the own vertices: its mean over each one's dual cell, so that a jump keeps its mass."""

    def __init__(self, patch: Patch, density: Density) -> None:
        self._patch = patch
        cells = patch.cells[: patch.own_cell_count]
        corners = cells.shape[1]
        weights = np.broadcast_to(patch.cell_areas[:, None] / (4 * np.pi * corners), cells.shape)
        self.weights = patch.sum_at_vertices(weights)
        if isinstance(density, Uniform):
            _check(patch, density(patch.own_points), patch.own_points, "source")
            self.values, self._mass = np.ones(patch.size), density.value
        else:
            mix = np.stack([np.roll(_CORNER_SAMPLES[corners], k) for k in range(corners)])
            points = normalise(mix @ patch.points[cells]).reshape(-1, 3)
            samples = _check(patch, density(points), points, "source").reshape(cells.shape)
            self._mass = patch.sum(weights * samples)
            self.values = patch.sum_at_vertices(weights * samples) / self.weights / self._mass

    def lowest(self, radius: float) -> Array:
        """The least of those means within a distance of each own vertex."""
        return minima(self._patch, self._patch.with_ghosts(self.values), radius)

    def tempered(self, values: Array, t: float) -> Array:
        """The continuation's source: about values^t, but with its zeros filled in, and of mean 1 again."""
        if t == 1:
            return values
        fill = (1 - t) ** 2
        return (values + fill) ** t / self._patch.sum(self.weights * (self.values + fill) ** t)


class Target:
    """log f2 anywhere on the sphere."""

    def __init__(self, patch: Patch, density: Density, floor: float, name: str) -> None:
        self._patch, self._density, self._floor, self._name = patch, density, floor, name
        # A share of each cell at its centre and the rest at its corners: exact for quadratics.
        cells = patch.cells[: patch.own_cell_count]
        central = 3 / 4 if cells.shape[1] == 3 else 2 / 3
        at_corners = np.broadcast_to(patch.cell_areas[:, None] * (1 - central) / cells.shape[1], cells.shape)
        self._weights = np.concatenate([patch.sum_at_vertices(at_corners), central * patch.cell_areas]) / (4 * np.pi)
        points = np.concatenate([patch.own_points, patch.cell_centres])
        samples = _check(patch, density(points), points, name)
        self._mass = patch.sum(self._weights * samples)
        self._log_samples = self._log(samples, points)
        self.least = float(np.exp(-patch.max(-self._log_samples)))

    def log(self, points: Array) -> Array:
        """Collective."""
        return self._log(self._density(points), points)

    def at_cell_centres(self) -> Array:
        return np.exp(self._log_samples[self._patch.size :])

    def log_mean(self, t: float) -> float:
        """The logarithm of the mean of f2^t."""
        return 0.0 if t == 1 else float(np.log(self._patch.sum(self._weights * np.exp(t * self._log_samples))))

    @cached_property
    def table(self) -> Table:
        with PETSc.Log.Event("SphereOTTargetTable"):
            return Table(self.log, self._patch.search_radius, self._patch.comm)

    def _log(self, values: Array, points: Array) -> Array:
        values = values / self._mass
        lifted = (1 - self._floor) * values + self._floor
        good = (values > -_ZERO) & (values < np.inf) & (lifted > _ZERO)
        if not self._patch.comm.allreduce(bool(good.all()), op=min):
            _refuse_invalid(self._patch, values, points, self._name, 1.0)
            cure = "pass floor=0.01 to OptimalTransportProblem, which spreads that share of its mass evenly"
            raise ValueError(
                f"the {self._name} touches zero at {_first(self._patch, ~good, points)}, and must be positive "
                f"everywhere: give it a floor ({cure if self._name == 'target' else 'add a positive constant to it'})"
            )
        return np.log(lifted)


def _check(patch: Patch, values: Array, points: Array, name: str) -> Array:
    """The values, if they are finite, non-negative and not all zero."""
    largest = patch.max(values[np.isfinite(values)])
    _refuse_invalid(patch, values, points, name, max(largest, 0))
    if largest == 0:
        raise ValueError(f"the {name} is zero everywhere on the mesh: give it some mass, or refine the mesh to see it")
    return np.maximum(values, 0)


def _refuse_invalid(patch: Patch, values: Array, points: Array, name: str, scale: float) -> None:
    if patch.comm.allreduce(bool(((values >= -_ZERO * scale) & (values < np.inf)).all()), op=min):
        return
    for bad, fault, cure in (
        (np.isnan(values), "NaN", "fill missing values, and keep the arguments of acos and sqrt in range"),
        (np.isinf(values), "infinite", "cap it"),
        (values < -_ZERO * scale, "negative", "clip it at zero, shift it, or take its absolute value"),
    ):
        if where := _first(patch, bad, points):
            raise ValueError(f"the {name} is {fault} at {where}: {cure}")


def _first(patch: Patch, bad: Mask, points: Array) -> str:
    """The northernmost bad point on any rank, in words; empty if there is none."""
    local = [max(map(tuple, points[bad][points[bad, 2] == points[bad, 2].max(), ::-1]))] if bad.any() else []
    found = patch.comm.allreduce(local)
    return place(np.array(max(found)[::-1])) if found else ""
