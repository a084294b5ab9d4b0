"""A mesh's stencils, each built when a scheme first needs it, and the schemes on them."""

from functools import cached_property

import firedrake as fd

from ..geometry import Array
from ..stencils.local import LocalStencil, mean_slopes, quadratic_fit
from ..stencils.patch import Patch
from ..stencils.wide import WideStencil
from .compact import Compact
from .equation import Data
from .monotone import Monotone


class Discretisation:
    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.patch = Patch(mesh)

    def compact(self, data: Data) -> Compact:
        return Compact(self.patch, self._fit, data)

    def monotone(self, data: Data) -> Monotone:
        return Monotone(self.patch, self._slopes, self._wide, data)

    def gradient(self, u: Array, accurate: bool) -> Array:
        """p (2, n), as the compact scheme sees it if `accurate`, and otherwise as the monotone one does."""
        return (self._fit if accurate else self._slopes).apply(self.patch.with_ghosts(u))[:2]

    @cached_property
    def _fit(self) -> LocalStencil:
        return quadratic_fit(self.patch)

    @cached_property
    def _slopes(self) -> LocalStencil:
        return mean_slopes(self.patch)

    @cached_property
    def _wide(self) -> WideStencil:
        return WideStencil(self.patch)
