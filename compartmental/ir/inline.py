"""Replaces names by what they stand for."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import sympy as sp

from compartmental.ir.nodes import Call, Cell, Count, Expr, Total, name_of, rebuilt, subscripts_of, substitute
from compartmental.ir.records import Definition


def instantiate(definition: Definition, arguments: tuple[Expr, ...]) -> Expr:
    """The body at these arguments or subscripts, with new summation indices so that none is captured."""
    formal = definition.indices if definition.arguments is None else definition.arguments
    bound = {index for total in definition.body.atoms(Total) for index in total.args[2:]}
    fresh = {index: index.fresh() for index in sorted(bound, key=lambda index: index.serial)}
    return substitute(definition.body, fresh | dict(zip(formal, arguments, strict=True)))


def inliner(
    definitions: Mapping[str, Definition], wanted: Callable[[Definition], bool] = lambda _: True
) -> Callable[[Expr], Expr]:
    """A function that inlines the `wanted` definitions. A counted flow keeps its name."""
    seen: dict[Expr, Expr] = {}

    def inline(node: Expr) -> Expr:
        if node not in seen:
            if isinstance(node, Cell | Call) or type(node) is sp.Symbol:
                definition = definitions.get(name_of(node))
                arguments = tuple(map(inline, subscripts_of(node)))
                if definition is not None and wanted(definition):
                    seen[node] = inline(instantiate(definition, arguments))
                else:
                    seen[node] = rebuilt(node, [*node.args[:1], *arguments])
            else:
                seen[node] = node if isinstance(node, Count) else rebuilt(node, [inline(part) for part in node.args])
        return seen[node]

    return inline
