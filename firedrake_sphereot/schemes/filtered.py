"""The filtered scheme: the compact value, kept within ε of the monotone one."""

import numpy as np
from scipy.sparse import csr_array

from ..geometry import Array
from ..stencils.patch import Patch
from .equation import Data, Evaluation, Operator, choose_rows

#: However rough the data, ε / √h stays below this multiple of A(0), so ε tends to 0.
_WIDEST = 1e3


def filter_width(patch: Patch, data: Data) -> float:
    """ε = √h A(0) (max f1 + 3 / (4 min f2) + max ‖∇ log f2‖ / 8).

    The monotone scheme's truncation error grows with each of these terms. The factors are empirical: they leave the
    filter idle on a resolved solution, and have no bearing on convergence.
    """
    scale = patch.max(data.source.values) + 0.75 / data.target.least + data.target.table.steepest / 8
    return float(patch.search_radius * data.cost._scale * min(scale, _WIDEST))


class Filtered:
    """Converges as the monotone scheme does, for any ε that tends to 0 with h.

    Attributes
    ----------
    fraction
        The share of all vertices at which the last evaluation was clipped.
    """

    def __init__(self, patch: Patch, compact: Operator, monotone: Operator, width: float) -> None:
        self._patch, self._compact, self._monotone, self._width = patch, compact, monotone, width
        self.fraction = 0.0

    def __call__(self, u: Array) -> Evaluation:
        compact, monotone = self._compact(u), self._monotone(u)
        values = np.clip(compact.values, monotone.values - self._width, monotone.values + self._width)
        clipped = values != compact.values
        self.fraction = fraction = self._patch.sum(clipped) / self._patch.global_size

        def jacobian() -> csr_array:
            return choose_rows(clipped, monotone.jacobian(), compact.jacobian()) if fraction else compact.jacobian()

        return Evaluation(values, jacobian)
