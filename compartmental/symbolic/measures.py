"""What follows from F, V and R0: elasticities, the shares of routes of transmission, and the early growth rate."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import sympy as sp

from compartmental.errors import CompartmentalError
from compartmental.ir.nodes import Choice, Expr, Greatest, symbols_in
from compartmental.ir.values import declared_values
from compartmental.symbolic.algebra import tidy
from compartmental.symbolic.analysis import Analysis
from compartmental.symbolic.graphs import components
from compartmental.symbolic.perron import require_vectors
from compartmental.symbolic.sparse_perron import MOST_DENSE, sparse_dominant

MOST_DENSE_CELLS = 2_000


def gradient(analysis: Analysis) -> dict[str, Any]:
    """NaN for a parameter that was fixed for the derivation, since R0 may not even be continuous there."""
    linear = analysis.linear
    found, used = linear.gradient(), analysis.system.names_behind(*(flow.rate for flow in analysis.system.flows))
    tied = {symbol.name for value in linear.special.values() for symbol in symbols_in(value)}
    fixed = {*linear.special, *tied, *(() if analysis.system.dimensions else analysis.setting.zeros)} & used
    return {name: math.nan if name in fixed else value for name, value in found.items()}


def elasticities(analysis: Analysis) -> dict[str, Any]:
    values, slopes, r0 = declared_values(analysis.system), gradient(analysis), analysis.linear.value
    return {
        name: 0.0 if not np.ndim(slope) and not values.get(name) else values[name] * slope / r0 + 0.0
        for name, slope in slopes.items()
    }


def symbolic_elasticities(analysis: Analysis) -> dict[str, Expr]:
    linear, system = analysis.linear, analysis.system
    formula = linear.closed_form.expression
    if formula is None:
        raise CompartmentalError(
            "R0 has no closed form here, so neither have its elasticities. Leave out symbolic=True."
        )
    if any(symbol.name.endswith("*") for symbol in symbols_in(formula)):
        raise CompartmentalError(
            "The equilibrium has no closed form, so neither have the elasticities. Leave out symbolic=True."
        )
    residuals = {sp.Symbol(name): analysis.setting.written_out(root.residual) for name, root in system.roots.items()}

    def slope(expression: Expr, symbol: Expr, inside: Expr = None) -> Expr:
        """Through the `solve` constants too, by the implicit function theorem."""
        roots = [root for root in residuals if root != inside and root in symbols_in(expression)]
        through = (
            -expression.diff(root) * slope(residuals[root], symbol, root) / residuals[root].diff(root) for root in roots
        )
        return sp.Add(expression.diff(symbol), *through)

    def elasticity(expression: Expr, symbol: Expr) -> Expr:
        if isinstance(expression, Greatest):
            condition, *branches = expression.as_choice().args
            return Choice(condition, *(elasticity(branch, symbol) for branch in branches))
        if expression.is_Mul or (expression.is_Pow and expression.exp.is_number):
            parts = [(factor, 1) for factor in expression.args] if expression.is_Mul else [expression.args]
            return tidy(sp.Add(*(power * elasticity(base, symbol) for base, power in parts)))
        change = slope(expression, symbol)
        return change if change == 0 else tidy(symbol * change / expression)

    cells = sorted(symbol.name for symbol in symbols_in(formula) if "[" in symbol.name)
    return {
        name: elasticity(formula, sp.Symbol(name))
        for name in (*(name for name, each in system.parameters.items() if not each.dimensions), *cells)
    }


def route_shares(analysis: Analysis) -> dict[str, float]:
    """The elasticity of R0 to each infectious compartment's transmission. Where R0 is a sum, each term's share."""
    linear = analysis.linear
    left, right = require_vectors(linear.with_vectors)
    parts = (linear.numbers()[0].T @ left) * right / linear.value
    infectious = {start for start, _, is_new in linear.links() if is_new}
    return {name: float(parts[cells].sum()) + 0.0 for name, cells in linear.families().items() if name in infectious}


def as_dense(matrix: Any) -> Any:
    if matrix.shape[0] > MOST_DENSE_CELLS:
        raise CompartmentalError(
            f"This needs a dense matrix, and is limited to {MOST_DENSE_CELLS:,} infected cells. Use smaller dimensions."
        )
    return matrix @ np.eye(matrix.shape[0])


def growth_rate(analysis: Analysis) -> float:
    linear = analysis.linear
    new, moves = linear.numbers()
    if new.shape[0] <= MOST_DENSE:
        jacobian = as_dense(new) - as_dense(moves)
        blocks = components(range(len(jacobian)), zip(*np.nonzero(jacobian), strict=True))
        rate = max(float(np.linalg.eigvals(jacobian[np.ix_(block, block)]).real.max()) for block in blocks)
    else:
        rate = sparse_growth_rate(new, moves)
    step = analysis.system.step_length
    return rate if not step else math.log1p(step * rate) / step if step * rate > -1 else -math.inf


def sparse_growth_rate(new: Any, moves: Any) -> float:
    """With s the fastest exit rate, F - V + s has no negative entry, and its Perron root is the rate plus s."""
    from scipy.sparse import eye_array, issparse
    from scipy.sparse.linalg import aslinearoperator

    unit, shift = eye_array(moves.shape[0], format="csc"), float(moves.diagonal().max())
    rest = shift * unit - moves
    return sparse_dominant(new + (rest if issparse(new) else aslinearoperator(rest)), unit, vectors=False).value - shift
