"""`Run`: the result of a simulation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.errors import CompartmentalError, suggestion
from compartmental.ir.expand import cell_names
from compartmental.ir.fields import Array
from compartmental.ir.values import with_values
from compartmental.numeric.inputs import Inputs

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class _NotKept(CompartmentalError, KeyError):
    __str__ = CompartmentalError.__str__


class Run(Mapping[str, Array]):
    """Arrays by name, with the axes: run (ensembles only), time, then the name's dimensions.

    `solver` says which method was used.
    """

    def __init__(self, inputs: Inputs, theta: Array, times: Array, table: Array, solver: str) -> None:
        self._inputs, self._system, self._theta, self._times, self._table = inputs, inputs.system, theta, times, table
        self.solver = solver

    @property
    def times(self) -> Array:
        return self._times.copy()

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        return self._inputs.recording.split(self._table if self._table.flags.writeable else self._table.copy())

    @property
    def _is_ensemble(self) -> bool:
        return bool(self._table.ndim == 3)

    def __getitem__(self, name: str) -> Array:
        if name not in self._inputs.keep:
            dropped = name in self._system.compartments or name in self._system.outputs
            fix = "Add it to keep=." if dropped else suggestion(name, self._inputs.keep)
            raise _NotKept(f"The run has no {name!r}. {fix}")
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs.keep)

    def __len__(self) -> int:
        return len(self._inputs.keep)

    def __repr__(self) -> str:
        runs = f"{len(self._table):,} runs of " * self._is_ensemble
        return (
            f"<Run: {runs}{', '.join(self)} at {len(self._times):,} times to t = {self._times[-1]:g}, by {self.solver}>"
        )

    def _repr_html_(self) -> str:
        import html

        table = self.to_pandas().to_html(max_rows=8, max_cols=12) if self._table.size < 1e6 else ""
        return f"<p>{html.escape(repr(self)[6:-1])}</p>{table}"

    def to_pandas(self) -> pd.DataFrame:
        """A row for each time, or each run and time; a column for each cell, named as in "I[child]"."""
        import pandas as pd

        index = pd.Index(self._times, name="time")
        if self._is_ensemble:
            index = pd.MultiIndex.from_product([range(len(self._table)), self._times], names=["run", "time"])
        columns = [cell for name in self for cell in cell_names(self._system, name)]
        return pd.DataFrame(self._table.reshape(len(index), -1), index=index, columns=columns, copy=True)

    def to_xarray(self) -> xr.Dataset:
        import xarray as xr

        names = {*self, *self._system.dimensions}
        run_axis = next(name for name in ("run", "member", "run_") if name not in names)
        coordinates: dict[str, Any] = {run_axis: np.arange(len(self._table))} if self._is_ensemble else {}
        coordinates["time"] = self.times
        lead, arrays = list(coordinates), {}
        for name, array in self.items():
            axes = list(lead)
            for dimension in self._system.dimensions_of(name):
                repeats = sum(axis.rstrip("'") == dimension.name for axis in axes)
                axes.append(dimension.name + "'" * repeats)
                coordinates[axes[-1]] = list(dimension.labels)
            arrays[name] = axes, array
        return xr.Dataset(arrays, coordinates, {"title": self._system.title, "solver": self.solver})

    def effective_r(self) -> Array:
        """The effective reproduction number at each time: R0 with the susceptibles and the rates of that moment."""
        from compartmental.symbolic.analysis import Analysis
        from compartmental.symbolic.effective import effective_numbers

        if self._is_ensemble or self._system.binomial or self._system.moves:
            raise CompartmentalError(
                "The effective reproduction number needs one run of a model without 'binomial' or 'move'. Simulate it singly."
            )
        values = self._inputs.named(self._theta)
        analysis = Analysis(with_values(self._system, values))
        return effective_numbers(
            analysis.setting,
            analysis.infected,
            values,
            self._times,
            {name: self[name] for name in self._system.compartments},
        )

    def plot(self, names: str | Iterable[str] | None = None) -> Figure:
        """Compartments and outputs over time, summed over their dimensions."""
        from compartmental.reports.run_plots import plot_totals

        chosen = list(self) if names is None else [names] if isinstance(names, str) else list(names)
        return plot_totals(self._system, self._times, {name: self[name] for name in chosen}, self._is_ensemble)
