"""A continuous motion from one position of a mesh to another, in which no cell folds."""

import numpy as np
from mpi4py import MPI

from ..geometry import Array, corner_turns, distance, dot, norm, normalise
from .columns import UnitSurface


class Slide:
    """The nodes of `surface` on their way from `old` to `new`, as s runs from 0 to 1.

    A vertex is at exp(p) from its place in `home`, and p changes linearly. If both ends are optimal maps from `home`,
    so is every position between them, since on the sphere a mean of c-convex potentials is c-convex. Going straight
    from `old` to `new` can fold cells. The other nodes of a curved cell keep their places among its vertices.
    """

    def __init__(self, surface: UnitSurface, home: Array, old: Array, new: Array) -> None:
        self._surface, self._home = surface, home
        self._p, self._offsets = [], []
        for x in old, new:
            self._p.append((x - dot(x, home)[:, None] * home) / np.sinc(distance(x, home) / np.pi)[:, None])
            flat = surface.flatten(x)
            self._offsets.append(norm(flat)[:, None] * x - flat)

    def position(self, s: float) -> Array:
        p, offset = (start + s * (end - start) for start, end in (self._p, self._offsets))
        d = norm(p)[:, None]
        return normalise(self._surface.flatten(np.cos(d) * self._home + np.sinc(d / np.pi) * p) + offset)

    def velocity(self, s: float) -> Array:
        return (self.position(s + 1e-5) - self.position(s - 1e-5)) / 2e-5

    def steps(self, courant: float) -> list[float]:
        """Values of s from 0 to 1, between which no cell's edges sweep over more than that share of its area."""
        corners, comm = self._surface.corners, self._surface.mesh.comm
        start, finish = (corner_turns(corners(self.position(s))) for s in (0, 1))
        collapsed = 1e-3 * np.minimum(abs(start), abs(finish))

        def longest(s: float) -> float:
            x, w = corners(self.position(s)), corners(self.velocity(s))
            turns = np.sign(start[:, :1]) * corner_turns(x)
            if comm.allreduce(not (turns > collapsed).all(), op=MPI.LOR):
                raise ValueError(
                    "cells fold on the way from the old mesh to the new, so the field was not transferred: "
                    "make this move as several smaller ones, and transfer after each"
                )
            normals = np.cross(x, np.roll(x, -1, axis=1))
            swept = np.maximum(abs(dot(w, normals)), abs(dot(np.roll(w, -1, axis=1), normals))).sum(axis=1) / 2
            areas = turns.min(axis=1) * (x.shape[1] - 2) / 2
            return 1 / max(1, comm.allreduce((swept / areas).max(initial=0), op=MPI.MAX) / courant)

        steps = [0.0]
        while (s := steps[-1]) < 1:
            ds = longest(s)
            steps.append(min(1, s + min(ds, longest(min(1, s + ds)))))
        return steps
