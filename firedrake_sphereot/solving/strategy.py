"""The route to a solution: Newton's method, continuation when that fails, and the filter's fast path."""

from collections.abc import Callable, Sequence

import numpy as np

from ..collective import progress
from ..geometry import Array
from ..schemes.bound import Bounded
from ..schemes.discretisation import Discretisation
from ..schemes.equation import Data, Operator
from ..schemes.filtered import Filtered, filter_width
from .newton import Newton

Scheme = Callable[[Data], Operator]

#: Continuation gives up at this step in t, or after this many stages.
_SHORTEST_STEP, _MOST_STAGES = 1 / 256, 60
#: R grows no further than this, or than the second figure if Newton's method has not even converged.
_LARGEST_BOUND, _LARGEST_DOUBTFUL_BOUND = 1e3, 30.0
#: The most that a Newton step may add to a small gradient, in units of A(0): about half a radian of motion.
_STRIDE = 0.5


class Strategy:
    """One solve. Each method returns a mean-zero solution, or None if it fails.

    Attributes
    ----------
    stages
        The continuation stages that were solved.
    reached
        The largest t solved by a continuation that failed.
    width, fraction
        The filter's ε, and the share of vertices where it acts.
    narrowed
        Whether ε had to stay below its full width.
    residual, imbalance, bound_active
        Of the last solution: its residual, its λ, and whether the gradient bound acts on it.
    """

    def __init__(self, discretisation: Discretisation, newton: Newton, data: Data, fallback: bool) -> None:
        self._discretisation, self._newton, self._fallback = discretisation, newton, fallback
        self._patch = discretisation.patch
        self.data = data
        self.stages, self.reached = 0, 0.0
        self.width = self.fraction = 0.0
        self.residual = self.imbalance = 0.0
        self.narrowed = self.bound_active = False

    def best_start(self, guesses: Sequence[Array]) -> Array:
        """The guess whose residual, apart from a constant, is least."""
        if len(guesses) == 1:
            return guesses[0]
        patch, operator = self._patch, self._discretisation.compact(self.data)
        residuals = (operator(patch.with_ghosts(guess)).values for guess in guesses)
        return guesses[int(np.argmin([patch.mean((values - patch.mean(values)) ** 2) for values in residuals]))]

    def compact(self, start: Array) -> Array | None:
        return self._persist(self._discretisation.compact, start)

    def monotone(self, start: Array) -> Array | None:
        return self._persist(self._discretisation.monotone, start)

    def filtered(self, start: Array) -> Array | None:
        """From the compact solution, which needs no further step where the filter is idle; or from the monotone one."""
        width = filter_width(self._patch, self.data)
        compact = self.compact(start)
        if compact is not None:
            monotone = self._discretisation.monotone(self.data)(self._patch.with_ghosts(compact))
            if self._patch.max(np.abs(self._newton.operator_values() - monotone.values)) < width:
                self.width = width
                return compact
            progress.info("the filter is active: solving the filtered equations")
            if (u := self._filter(width, compact)) is not None:
                return u
        if not self._fallback:
            return None
        progress.info("starting again from the monotone scheme")
        if (u := self.monotone(start if compact is None else compact)) is None:
            return None
        # ε = 0 is the monotone scheme, and every narrower filter has the guarantee too: widen it while Newton can.
        self.width, self.fraction = 0.0, 1.0
        for trial in width / 2.0 ** np.arange(6, -1, -1):
            progress.info("widening the filter to %.3g", trial)
            if (wider := self._filter(trial, u)) is None:
                self.narrowed = True
                break
            u = wider
        return u

    def _filter(self, width: float, start: Array) -> Array | None:
        made: list[Filtered] = []

        def scheme(data: Data) -> Filtered:
            parts = self._discretisation.compact(data), self._discretisation.monotone(data)
            made[:] = [Filtered(self._patch, *parts, width)]
            return made[0]

        if (u := self._solve(scheme, start)) is not None:
            self.width, self.fraction = width, made[0].fraction
        return u

    def _persist(self, scheme: Scheme, start: Array) -> Array | None:
        u = self._solve(scheme, start)
        return self._continue(scheme) if u is None and self._fallback else u

    def _continue(self, scheme: Scheme) -> Array | None:
        """Follow the densities' powers t from 0, where u = 0, to 1; halve the step after a failure."""
        t, step = 0.0, 0.5
        u = rate = np.zeros(self._patch.size)
        for _ in range(_MOST_STAGES):
            step = min(step, 1 - t)
            progress.info("continuation: %.1f%% of the way from uniform densities", 100 * (t + step))
            if (solved := self._solve(scheme, u + step * rate, t + step)) is None:
                step /= 2
                if step < _SHORTEST_STEP:
                    break
                continue
            self.stages += 1
            t, u, rate = t + step, solved, (solved - u) / step
            if t == 1:
                return u
            step *= 1.5
        self.reached = max(self.reached, t)
        return None

    def _solve(self, scheme: Scheme, start: Array, t: float = 1.0) -> Array | None:
        """Newton's method with the gradient bound. Where the cost sets no R, it is raised until it does not act."""
        while True:
            operator = Bounded(self._patch, scheme(self.data._replace(t=t)), self.data.bound)
            u = self._newton.solve(operator, start, _STRIDE * self.data.cost._scale, rough=t < 1)
            largest = _LARGEST_DOUBTFUL_BOUND if u is None else _LARGEST_BOUND
            if not operator.active or np.isfinite(self.data.cost._reach) or self.data.bound >= largest:
                if u is not None:
                    self.residual, self.imbalance = self._newton.residual, self._newton.imbalance
                    self.bound_active = operator.active
                return u
            self.data = self.data._replace(bound=4 * self.data.bound)
            start = start if u is None else u
