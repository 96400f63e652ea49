"""`Fit`: estimates, and how far they can be trusted."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.inference.problem import Problem, Search
from compartmental.model import Model

if TYPE_CHECKING:
    pass


class Fit:
    """From `model.fit` or `load_fit`."""

    def __init__(self, problem: Problem, search: Search) -> None:
        self._problem, self._search, self._z = problem, search, search.best.point.z
        self._theta = problem.coordinates.theta(problem.coordinates.values(self._z)[0])

    @property
    def converged(self) -> bool:
        return self._search.best.converged

    @property
    def estimates(self) -> dict[str, Any]:
        """A float for each estimated name, or an array for an array parameter."""
        coordinates, named = self._problem.coordinates, self._problem.likelihood.solver.inputs.named(self._theta)
        single = dict(zip(coordinates.labels, self._theta[coordinates.positions].tolist(), strict=True))
        whole = {name for name in self._problem.estimate if np.ndim(named.get(name, 0.0))}
        pairs = zip(coordinates.labels, coordinates.owners, strict=True)
        return dict(
            (owner, named[owner].copy()) if owner in whole else (label, single[label]) for label, owner in pairs
        )

    @cached_property
    def model(self) -> Model:
        """The model at the estimates."""
        named = self._problem.likelihood.solver.inputs.named(self._theta)
        return Model(self._problem.system).with_values({name: named[name] for name in self._problem.coordinates.owners})

    @cached_property
    def _table(self) -> Any:
        return self._problem.solution(self._z).values

    @property
    def rss(self) -> float:
        """The sum of squared differences between data and model, over all outputs."""
        return float(
            sum(np.sum((each.y - self._table[each.rows, each.cells]) ** 2) for each in self._problem.likelihood.series)
        )

    @property
    def rmse(self) -> float:
        return (self.rss / self._problem.likelihood.size) ** 0.5

    @property
    def log_likelihood(self) -> float:
        """With its constants."""
        return -self._search.best.point.loss

    @property
    def aic(self) -> float:
        """A spread that is estimated counts as a parameter."""
        return 2 * (len(self._z) + self._problem.likelihood.estimated_spreads - self.log_likelihood)
