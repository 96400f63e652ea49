"""Expressions as text in the model language."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from compartmental.ir import nodes
from compartmental.ir.nodes import Expr, Index, name_of, subscripts_of
from compartmental.ir.records import Dimension

_FUNCTIONS = {
    nodes.Least: "min",
    nodes.Greatest: "max",
    nodes.Magnitude: "abs",
    nodes.Floor: "floor",
    nodes.Remainder: "mod",
}


def in_reading_order(expression: Expr) -> list[Expr]:
    """A sum's terms with the positive ones first, so that it reads 1 - p and not -p + 1."""
    return sorted(expression.as_ordered_terms(), key=lambda term: (term.could_extract_minus_sign(), not term.is_number))


def as_decimal(number: Expr) -> str | None:
    """The decimal that a rational was most likely written as, if there is one."""
    if 10**400 % number.q:
        return None
    places = next(k for k in range(401) if 10**k % number.q == 0)
    value = Decimal(f"{number.p * 10**places // number.q}e-{places}")
    return f"{value:f}" if abs(value) >= Decimal("1e-4") else f"{value:e}"


def visible_conditions(condition: Expr) -> list[Expr]:
    """Leaves out the tests that the compiler added to keep offsets inside their dimensions."""
    return [part for part in nodes.conjuncts(condition) if not part.has(nodes.Within)]


def quoted(text: str) -> str:
    return '"' + " ".join(text.splitlines()).replace("\\", "\\\\").replace('"', '\\"') + '"'


class _Speller(StrPrinter):
    printmethod = "_spelling"

    def __init__(self, dimensions: Mapping[str, Dimension], signatures: Any) -> None:
        super().__init__()
        self._dimensions, self._signature = dimensions, signatures

    def _print_Dummy(self, symbol: Expr) -> str:
        return str(symbol.name)

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_Rational(self, number: Expr) -> str:
        return as_decimal(number) or f"{number.p}/{number.q}"

    def _print_Add(self, expression: Expr, order: Any = None) -> str:
        first, *rest = in_reading_order(expression)
        signed = ((" - ", -term) if term.could_extract_minus_sign() else (" + ", term) for term in rest)
        return self._print(first) + "".join(sign + self.parenthesize(term, PRECEDENCE["Add"]) for sign, term in signed)

    def _print_Mul(self, expression: Expr) -> str:
        coefficient, rest = expression.as_coeff_Mul()
        if coefficient.is_Rational and coefficient.q > 4 and as_decimal(coefficient):
            return f"{as_decimal(coefficient)}*{self.parenthesize(rest, PRECEDENCE['Add'])}"
        return str(super()._print_Mul(expression))

    def _print_Not(self, node: Expr) -> str:
        return self._condition(node)

    def _print_cot(self, expression: Expr) -> str:
        return f"(1/tan({self._print(expression.args[0])}))"

    def _label(self, value: Expr, dimension: Dimension | None) -> str:
        if dimension is not None and value.is_Integer and not dimension.is_range:
            return quoted(dimension.label(value))
        return str(self._print(value))

    def _print_Function(self, node: Expr) -> str:
        if isinstance(node, nodes.Cell):
            dimensions = self._signature(name_of(node)) if self._signature else [None] * len(subscripts_of(node))
            return f"{name_of(node)}[{', '.join(map(self._label, subscripts_of(node), dimensions))}]"
        if isinstance(node, nodes.Condition):
            return self._condition(node)
        if isinstance(node, nodes.Choice):
            condition, then, otherwise = map(self._print, node.args)
            return f"({then} if {condition} else {otherwise})"
        if isinstance(node, nodes.Total):
            clauses = [f"for {k.name} in {k.dimension or f'{k.low}..{k.high}'}" for k in node.args[2:]]
            clauses += [f"if {self._print(part)}" for part in visible_conditions(node.args[1])]
            return f"sum({self._print(node.args[0])} {' '.join(clauses)})"
        if isinstance(node, nodes.Call):
            return f"{name_of(node)}({self.stringify(node.args[1:], ', ')})"
        name = "count" if isinstance(node, nodes.Count) else _FUNCTIONS.get(type(node), type(node).__name__)
        return f"{name}({self.stringify(node.args, ', ')})"

    def _condition(self, node: Expr) -> str:
        if isinstance(node, nodes.Comparison):
            dimension = next(
                (self._dimensions.get(side.dimension) for side in node.args if isinstance(side, Index)), None
            )
            return f" {node.sign} ".join(self._label(side, dimension) for side in node.args)
        parts = [str(self._print(part)) for part in node.args]
        if isinstance(node, nodes.Within):
            return f"{parts[1]} <= {parts[0]} <= {parts[2]}"
        if isinstance(node, nodes.Not):
            return f"not ({parts[0]})"
        return f"({(' and ' if isinstance(node, nodes.All) else ' or ').join(parts)})"


def spell(expression: Expr, system: Any = None) -> str:
    """With the model's `System`, fixed subscripts are spelled as labels."""
    speller = _Speller(system.dimensions if system else {}, system and system.dimensions_of)
    text = str(speller.doprint(expression)).replace("**", "^")
    return text[1:-1] if isinstance(expression, nodes.Choice | nodes.All | nodes.AnyOf) else text
