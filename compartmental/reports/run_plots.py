"""Plots of runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from compartmental.ir.fields import Array
from compartmental.ir.records import System
from compartmental.reports.figures import line_style, literal, new_figure

_MOST_PANELS = 100


def _draw(axes: Any, times: Array, series: Array, name: str, k: int) -> None:
    """An ensemble is drawn as its median, inside bands that hold 50% and 90% of the runs."""
    style = line_style(k)
    if series.ndim == 2:
        quantiles = np.quantile(series[np.isfinite(series).all(axis=1)], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        for low, high in ((0, 4), (1, 3)):
            axes.fill_between(times, quantiles[low], quantiles[high], color=style["color"], alpha=0.18, linewidth=0)
        series = quantiles[2]
    axes.plot(times, series, label=literal(name), marker="o" * (len(times) < 3), **style)


def _title(system: System, figure: Figure, is_ensemble: bool) -> None:
    bands = "median, with 50% and 90% of runs" * is_ensemble
    figure.suptitle(literal(": ".join(filter(None, [system.title, bands]))), wrap=True)


def plot_totals(system: System, times: Array, arrays: Mapping[str, Array], is_ensemble: bool) -> Figure:
    """Outputs have a panel of their own, since they are rarely on the compartments' scale."""
    groups = [
        group for kind in (system.compartments, system.outputs) if (group := [name for name in arrays if name in kind])
    ]
    figure, panels = new_figure(len(groups), size=(7.5, 1.6 + 2.5 * len(groups)), sharex=True)
    for axes, group in zip(panels, groups, strict=True):
        for name in group:
            totals = arrays[name].reshape(*arrays[name].shape[: 1 + is_ensemble], -1).sum(-1)
            _draw(axes, times, totals, f"{name} (total)" if system.shape(name) else name, list(arrays).index(name))
        axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + len(group) // 16)
        axes.set_ylabel("compartments" if group[0] in system.compartments else "outputs")
    panels[-1].set_xlabel("time")
    _title(system, figure, is_ensemble)
    return figure
