"""Collects the faults in model text, so that all of them are shown at once."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from lark import Token

from compartmental.errors import CompartmentalError, Fault, Position

Syntax = Any  # a Lark tree or token


class Abandoned(Exception):
    """The statement cannot be understood further. Its fault, or the fault that it follows from, is on record."""


def position_of(node: Syntax) -> Position:
    place: Any = node if isinstance(node, Token) else node.meta
    return Position(place.line, place.column, place.end_column - place.column if place.end_line == place.line else 1)


class Faults:
    def __init__(self) -> None:
        self.found: list[Fault] = []

    def add(self, where: Syntax, cause: str, fix: str) -> None:
        self.found.append(Fault(where if isinstance(where, Position) else position_of(where), cause, fix))

    def stop(self, where: Syntax, cause: str, fix: str) -> NoReturn:
        self.add(where, cause, fix)
        raise Abandoned

    @contextmanager
    def located(self, where: Syntax) -> Iterator[None]:
        """Gives a position to an error raised by code that knows of none."""
        try:
            yield
        except CompartmentalError as error:
            cause, _, fix = str(error).rpartition(". ")
            if cause.startswith(("A ", "The ", "There ")):
                cause = cause[0].lower() + cause[1:]
            self.stop(where, cause or fix, fix if cause else "Correct it.")

    @contextmanager
    def isolated(self, where: Syntax) -> Iterator[None]:
        """Carries on after the block, whatever fault was found in it."""
        try:
            with self.located(where):
                yield
        except Abandoned:
            return
