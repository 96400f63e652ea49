"""A model of whole individuals: every member of every flow, with the cells that it takes from and adds to."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from compartmental.ir.dynamics import slices
from compartmental.ir.fields import Array
from compartmental.ir.linear_terms import positions
from compartmental.ir.records import Flow
from compartmental.numeric.backend import row, with_row
from compartmental.numeric.generator import Stream
from compartmental.numeric.lowering import Lowered, join
from compartmental.numeric.request import Controls, Report, Status
from compartmental.numeric.rows import Record, RowWriter


class Members(NamedTuple):
    """Positions in the vector: the compartments, the counters, the new infections, and a spare cell for "nowhere"."""

    source: Array
    target: Array
    counter: Array
    infects: Array


class Walk(NamedTuple):
    t: Array
    vector: Array
    stream: Stream
    record: Record
    status: Array
    events: Array
    starved: Array  # 1 once a flow has had a positive rate out of an empty compartment


class Individuals:
    def __init__(self, model: Lowered, infected: Sequence[str], theta: Array, controls: Controls, grid: Array, starts: Array | None) -> None:
        self.model, self.system, self.controls, self.infected = model, model.system, controls, infected
        self.constants, start, _ = model.prepare(theta)
        self.tally, self.nowhere = model.size, model.size + 1
        self.start = join([jnp.round(model.flatten(start)), jnp.zeros(2)])
        self.writer = RowWriter(grid, starts, controls.rows.astype(int), slice(self.system.cell_count, model.size))
        self.end = row(grid, self.writer.rows - 1)
        self.flows, self.moves = self._members(self.system.flows), self._members(self.system.moves)

    def _members(self, flows: Sequence[Flow]) -> Members:
        system, names, columns = self.system, self.model.names, list[list[Array]]()
        for flow in flows:
            size = math.prod(index.size for index in flow.indices)
            ends = [np.full(size, self.nowhere) if end is None else positions(system, end, flow.indices, names) for end in (flow.source, flow.target)]
            counter = slices(system, names)[flow.name].start + np.arange(size) if flow.name in names else np.full(size, self.nowhere)
            infects = flow.is_new(self.infected) and flow.source_name not in self.infected
            columns.append([*ends, counter, np.full(size, infects)])
        return Members(*(np.concatenate([np.zeros(0, int), *(each[k] for each in columns)]) for k in range(4)))

    def rates(self, t: Array, vector: Array, modes: Sequence[Array | None] = (), moves: bool = False) -> Array:
        """Of each member of the flows; or the probability of each move."""
        evaluate = self.model.evaluator(t, self.model.unflatten(vector), self.constants, modes)
        flows = self.system.moves if moves else self.system.flows
        return join([jnp.zeros(0), *(jnp.asarray(evaluate.array(flow.guarded_rate, flow.indices).data, dtype=float) for flow in flows)])

    def moved(self, vector: Array, members: Members, k: Array, number: Array) -> Array:
        def add(vector: Array, cell: Array, amount: Array) -> Array:
            return with_row(vector, cell, row(vector, cell) + amount)

        source, target, counter, infects = (row(jnp.asarray(column), k) for column in members)
        vector = add(add(vector, source, -number), target, number)
        if np.any(members.counter != self.nowhere):
            vector = add(vector, counter, number)
        return add(vector, self.tally, number * infects) if members.infects.any() else vector

    def first(self, stream: Stream) -> Walk:
        zero, none = jnp.zeros(()), jnp.zeros((), int)
        return Walk(zero, self.start, stream, self.writer.start(self.model.recording.width), none, none, zero)

    def is_unfinished(self, walk: Walk) -> Array:
        return (walk.record.next_row < self.writer.rows) & (walk.status == Status.OK)

    def written(self, walk: Walk, reached: Array, time_of: Callable[[Array], Array] = lambda t: t) -> Walk:
        def recorded(point: Array, vector: Array) -> Array:
            return self.model.recorded(time_of(point), self.model.unflatten(vector), self.constants)

        return walk._replace(record=self.writer.write(walk.record, reached, lambda _: walk.vector, recorded))

    def answer(self, walk: Walk) -> Array:
        """As a deterministic solver's, with the number of new infections at the end."""
        status = jnp.where(walk.record.next_row == self.writer.rows, 0, walk.status)
        report = (jnp.asarray(each, dtype=float) for each in Report(status, walk.t, walk.events, walk.starved))
        return join([*report, walk.vector[: self.system.cell_count], walk.record.values, walk.vector[self.tally]])
