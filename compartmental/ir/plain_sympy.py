"""Expressions in SymPy's own vocabulary, for the user."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from compartmental.ir import nodes
from compartmental.ir.nodes import Expr

_IN_SYMPY: dict[type, Callable[..., Expr]] = {
    nodes.Choice: lambda condition, then, otherwise: sp.Piecewise((then, _as_boolean(condition)), (otherwise, True)),
    nodes.Less: sp.Lt,
    nodes.AtMost: sp.Le,
    nodes.Equal: sp.Eq,
    nodes.Not: sp.Not,
    nodes.All: sp.And,
    nodes.AnyOf: sp.Or,
    nodes.Least: sp.Min,
    nodes.Greatest: lambda left, right: sp.Max(left, right, evaluate=False),
    nodes.Magnitude: lambda value: sp.Abs(value, evaluate=False),
    nodes.Floor: sp.floor,
    nodes.Remainder: lambda value, period: sp.Mod(value, period, evaluate=False),
}


def _as_boolean(condition: Expr) -> Expr:
    return bool(condition) if getattr(condition, "is_Number", False) else condition


def _indicator(condition: Expr) -> Expr:
    """1 where the condition is true and 0 elsewhere."""
    if isinstance(condition, nodes.Comparison):
        left, right = (to_sympy(side, compared=True) for side in condition.args)
        if isinstance(condition, nodes.Equal):
            return sp.Heaviside(right - left, 1) - sp.Heaviside(right - left, 0)
        return sp.Heaviside(right - left, int(isinstance(condition, nodes.AtMost)))
    parts = [_indicator(part) for part in condition.args]
    if isinstance(condition, nodes.All):
        return sp.Mul(*parts)
    return 1 - parts[0] if isinstance(condition, nodes.Not) else 1 - sp.Mul(*(1 - part for part in parts))


def to_sympy(expression: Expr, compared: bool = False) -> Expr:
    """The expression must have no dimensions."""
    if not expression.has(nodes.Node):
        return expression
    if compared and isinstance(expression, nodes.Choice):
        # SymPy would multiply out the cases of every Piecewise inside a condition, in exponential time.
        chosen, (then, otherwise) = (
            _indicator(expression.args[0]),
            (to_sympy(each, True) for each in expression.args[1:]),
        )
        return chosen * then + (1 - chosen) * otherwise
    compared = compared or isinstance(expression, nodes.Comparison)
    return _IN_SYMPY.get(type(expression), expression.func)(*(to_sympy(each, compared) for each in expression.args))
