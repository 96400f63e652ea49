"""Lets a system of equations run until it rests."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from compartmental.ir.fields import Array

_MOST_EVALUATIONS = 60_000


class Unsettled(Exception):
    """With the words for what happened instead, and the position of the cell that shows it best."""


def settle(slope: Callable[[Array], Array], start: Array, jacobian: Callable[[Array], Any] | None = None) -> Array:
    """Integrates over longer and longer spans, until one changes nothing and the slope is negligible."""
    from scipy.integrate import solve_ivp

    state, evaluations = np.array(start, dtype=float), 0
    scale = max(float(np.max(np.abs(state), initial=0)), 1e-300)

    def counted(_: float, point: Array) -> Array:
        nonlocal evaluations
        evaluations += 1
        change = slope(point)
        if np.max(np.abs(point)) > 1e12 * max(scale, 1e6):
            raise Unsettled("grows without bound", int(np.argmax(np.abs(point))))
        if evaluations > _MOST_EVALUATIONS or not np.all(np.isfinite(change)):
            raise Unsettled("does not come to rest", int(np.argmax(np.nan_to_num(np.abs(change), nan=np.inf))))
        return change

    options: dict[str, Any] = (
        {"method": "BDF", "jac": lambda _, point: jacobian(point)} if jacobian else {"method": "LSODA"}
    )
    for span in 10.0 ** np.arange(1, 19):
        with warnings.catch_warnings(action="ignore"):
            size = max(scale, float(np.max(np.abs(state))), 1e-6 * float(np.max(np.abs(slope(state)))))
            result = solve_ivp(counted, (0, span), state, t_eval=[span], rtol=1e-10, atol=1e-16 * size, **options)
        if not result.success:
            break
        previous, state = state, result.y[:, -1]
        floor = 1e-5 * max(scale, float(np.max(np.abs(state))))
        # Demography can be a million times slower than infection, so a short span that changes little proves nothing.
        if span >= 1e7 and np.all(np.abs(state - previous) <= 1e-8 * (np.abs(state) + floor)):
            return np.where(np.abs(state) < 1e-7 * floor, 0.0, state)
    raise Unsettled("does not come to rest", int(np.argmax(np.abs(slope(state)))))
