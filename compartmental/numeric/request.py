"""What a compiled solver is told and what it answers, each packed in one vector to keep a call cheap."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

from compartmental.ir.fields import Array


class Status(IntEnum):
    OK = 0
    BAD_START = 1
    STALLED = 2
    TOO_MANY_STEPS = 3
    STIFF = 4
    CHATTERING = 5
    BAD_MOVE = 6


class Controls(NamedTuple):
    rtol: Array
    atol: Array  # 0 for the default, which follows the state's own scale
    most_steps: Array
    watch_stiffness: Array
    rows: Array  # how many rows of the grid are in use; the rest is padding


class Report(NamedTuple):
    status: Array
    t: Array  # how far the solve got
    steps: Array
    negative_by: Array  # the end of the first step that left a compartment negative, or 0


CONTROLS, REPORT = len(Controls._fields), len(Report._fields)
