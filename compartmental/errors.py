"""The errors and warnings that a user can cause."""

from __future__ import annotations

import difflib
import importlib
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_MOST_FAULTS_SHOWN = 50
_WIDEST_EXCERPT = 140


class CompartmentalError(Exception):
    """Something that the user can put right. The message gives the cause and the fix."""


class CompartmentalWarning(UserWarning):
    """A result was produced, but should not be used without reading this."""


@dataclass(frozen=True, order=True)
class Position:
    """A place in model text. Lines and columns count from 1."""

    line: int = 1
    column: int = 1
    length: int = 1


@dataclass(frozen=True, order=True)
class Fault:
    position: Position
    cause: str
    fix: str

    def show(self, lines: Sequence[str], origin: str) -> str:
        line, column = self.position.line, self.position.column
        text = lines[line - 1] if line <= len(lines) else ""
        text = "".join(character if character.isprintable() else " " for character in text)
        skipped = max(0, column - _WIDEST_EXCERPT + 20) if len(text) > _WIDEST_EXCERPT else 0
        text = text[skipped : skipped + _WIDEST_EXCERPT]
        indent = column - 1 - skipped
        carets = " " * indent + "^" * max(1, min(self.position.length, len(text) - indent))
        gutter = " " * len(str(line))
        return f"{origin}:{line}:{column}: {self.cause}\n  {line} | {text}\n  {gutter} | {carets}\n  {self.fix}"


class ModelError(CompartmentalError):
    """Faults in model text. `line` and `column` are those of the first."""

    def __init__(self, faults: Iterable[Fault], text: str, origin: str) -> None:
        self._faults, self._text, self._origin = sorted(set(faults)), text, origin
        self.line, self.column = self._faults[0].position.line, self._faults[0].position.column
        lines = text.split("\n")
        shown = [fault.show(lines, origin) for fault in self._faults[:_MOST_FAULTS_SHOWN]]
        if len(self._faults) > 1:
            cut = f"; the first {len(shown)} follow" if len(shown) < len(self._faults) else ""
            shown.insert(0, f"{len(self._faults)} faults in {origin}{cut}.")
        super().__init__("\n\n".join(shown))

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelError, (self._faults, self._text, self._origin)


def warn(message: str) -> None:
    """Warns at the user's own line, however deep in the package the cause was found."""
    level = 2
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, CompartmentalWarning, stacklevel=level)


def _spelled_out(name: str) -> str:
    """Spells Greek letters in Latin ones, so that β is a near miss for beta."""
    letters = (
        unicodedata.name(letter).split()[-1] if unicodedata.name(letter, "").startswith("GREEK") else letter
        for letter in unicodedata.normalize("NFKC", name)
    )
    return "".join(letters).casefold().replace("lamda", "lambda")


def near_miss(name: object, candidates: Iterable[object]) -> str | None:
    by_spelling = {_spelled_out(str(candidate)): str(candidate) for candidate in candidates}
    matches = difflib.get_close_matches(_spelled_out(str(name)), by_spelling, n=1, cutoff=0.6)
    return by_spelling[matches[0]] if matches else None


def listing(items: Iterable[object], most: int = 20, last: str = "and") -> str:
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words) or "none"


def suggestion(name: object, candidates: Iterable[object]) -> str:
    candidates = list(candidates)
    match = near_miss(name, candidates)
    if match:
        return f"Did you mean '{match}'?"
    return f"Choose from {listing(candidates, last='or')}." if candidates else "There are none to choose from."


def check_choice(what: str, name: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(name, str) or name not in choices:
        raise CompartmentalError(f"There is no {what} {name!r}. {suggestion(name, choices)}")


def check_count(option: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise CompartmentalError(f"{option} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        requirement = {"sbml": "python-libsbml", "dask": "dask[distributed]"}[extra]
        raise CompartmentalError(
            f'{purpose} needs the {extra} extra. Install it with: pip install "{requirement}" '
            f'(or, in a clone of compartmental: pip install ".[{extra}]")'
        ) from None
