"""A model as plain data, from which it is built again in another process or from a saved fit."""

from __future__ import annotations

import copyreg
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmental.ir.records import Source, System
from compartmental.ir.values import declared_values, with_values
from compartmental.language.elaborate import elaborate


def to_plain(system: System) -> dict[str, Any]:
    """Lists, dicts, strings, numbers and arrays."""
    source = system.source
    return {
        "text": source.text,
        "origin": source.origin,
        "dimensions": dict(source.sizes),
        "tables": dict(source.tables),
        "values": declared_values(system),
    }


def from_plain(plain: Mapping[str, Any]) -> System:
    system = elaborate(Source(plain["text"], plain["origin"], plain["dimensions"], plain["tables"]), None)
    written = declared_values(system)  # a value that is unchanged stays exact, as 1/7 is
    return with_values(
        system,
        {
            name: value
            for name, value in plain["values"].items()
            if not np.array_equal(value, written.get(name, np.nan))
        },
    )


copyreg.pickle(System, lambda system: (from_plain, (to_plain(system),)))
