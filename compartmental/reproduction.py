"""`R0`: the basic reproduction number and all that went into it."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import sympy as sp

from compartmental.errors import CompartmentalError
from compartmental.ir.nodes import Expr, to_sympy
from compartmental.ir.spelling import spell
from compartmental.symbolic.analysis import Analysis


class R0:
    """From `model.r0()`."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._linear = analysis, analysis.linear

    @property
    def value(self) -> float:
        return self._linear.dominant.value

    def __float__(self) -> float:
        return self.value

    @cached_property
    def expression(self) -> Expr | None:
        """In SymPy; None where no useful closed form exists, and `notes` says why."""
        found = self._linear.closed_form.expression
        return None if found is None else to_sympy(found)

    @property
    def infected(self) -> tuple[str, ...]:
        return self._analysis.infected

    @property
    def dfe(self) -> dict[str, Any]:
        """The disease-free equilibrium, in SymPy."""
        return {name.name: to_sympy(value) for name, value in self._linear.dfe.state.items()}

    @property
    def F(self) -> Any:
        return self._matrix(self._linear.new)

    @property
    def V(self) -> Any:
        return self._matrix(self._linear.moves)

    def _matrix(self, entries: Any) -> sp.Matrix:
        size = len(self._linear.names)
        return sp.Matrix(size, size, lambda i, j: to_sympy(entries.get((i, j), sp.S.Zero)))

    @property
    def notes(self) -> list[str]:
        """The choices behind the result."""
        form = self._linear.closed_form
        return [str(note) for note in (*self._analysis.notes, *(form.steps if form.expression is None else ()))]

    def __repr__(self) -> str:
        formula = self._linear.closed_form.expression
        parts = [] if formula is None else [spell(formula)]
        try:
            parts.append(f"{self.value:.6g}")
        except CompartmentalError as error:
            return " = ".join(["R0", *parts]) + f" ({error})"
        return " = ".join(["R0", *dict.fromkeys(parts)])
