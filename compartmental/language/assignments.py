"""`initial` and `disease_free`: which item sets which cells, and in what order they can be worked out."""

from __future__ import annotations

import dataclasses
import graphlib
from collections.abc import Sequence

import sympy as sp

from compartmental.ir.inline import inliner
from compartmental.ir.nodes import All, Cell, Equal, Expr, Index, Not, name_of, reference, subscripts_of, symbols_in
from compartmental.ir.records import Assignment
from compartmental.language.expressions import Translator
from compartmental.language.faults import Syntax, position_of
from compartmental.language.scope import Scope
from compartmental.language.statements import Reader


def read_assignment(reader: Reader, tree: Syntax) -> Assignment:
    scope, (place, value) = reader.scope, tree.children
    name = place.children[0]
    scope.require(name, "compartment", f"compartments {name}")
    local = scope.free_indices([place], {})
    if len(place.children) == 1 and scope.signatures.get(name):
        target = reference(str(name), [dimension.index(dimension.name) for dimension in scope.signatures[name]])
    else:
        target = Translator(scope, local).cell(place)
    indices = tuple(subscript for subscript in subscripts_of(target) if not subscript.is_Number)
    if not all(isinstance(index, Index) for index in indices) or len(set(indices)) < len(indices):
        scope.faults.stop(place, "each subscript here must be a label or an index of its own", "Use 'if' on the right.")
    return Assignment(target, reader.expression(value, local), position_of(place), indices)


def _overlap(first: Expr, second: Expr) -> bool:
    pairs = zip(subscripts_of(first), subscripts_of(second), strict=False)
    return name_of(first) == name_of(second) and all(a == b or not (a.is_Number and b.is_Number) for a, b in pairs)


def _fixed(target: Expr) -> set[int]:
    return {k for k, subscript in enumerate(subscripts_of(target)) if subscript.is_Number}


def in_order(scope: Scope, items: Sequence[Assignment], word: str) -> tuple[Assignment, ...]:
    """Lets an item with more fixed labels override a wider one, and puts each after those that it uses."""
    items = list(items)
    by_name: dict[str, list[int]] = {}
    for k, item in enumerate(items):
        by_name.setdefault(name_of(item.target), []).append(k)
    for k, item in enumerate(items):
        for other in (items[j] for j in by_name[name_of(item.target)] if j != k):
            if not _overlap(item.target, other.target) or _fixed(other.target) < _fixed(item.target):
                continue
            if _fixed(item.target) < _fixed(other.target):
                same = All(*map(Equal, subscripts_of(item.target), subscripts_of(other.target)))
                items[k] = dataclasses.replace(items[k], guard=All(items[k].guard, Not(same)))
            elif other.position < item.position:
                cause = f"'{word}' sets {name_of(item.target)} twice; it is also set on line {other.position.line}"
                scope.faults.add(item.position, cause, "Keep one.")
    inline = inliner(scope.definitions)

    def needs(item: Assignment) -> set[int]:
        value = inline(item.value)
        used = value.atoms(Cell) | {
            s for s in symbols_in(value) if type(s) is sp.Symbol and not scope.signatures.get(s.name)
        }
        found = set()
        for cell in used:
            overlapping = [k for k in by_name.get(name_of(cell), ()) if _overlap(cell, items[k].target)]
            found |= set([k for k in overlapping if items[k].target == cell and not items[k].indices] or overlapping)
        return found

    try:
        return tuple(items[k] for k in graphlib.TopologicalSorter(dict(enumerate(map(needs, items)))).static_order())
    except graphlib.CycleError as error:
        circle = [items[k] for k in reversed(error.args[1])]
        scope.faults.add(
            min(item.position for item in circle),
            f"the values in '{word}' depend on each other in a circle: "
            f"{' needs '.join(name_of(each.target) for each in circle)}",
            "Give the population's size as a parameter, such as N0, and use that.",
        )
        return ()
