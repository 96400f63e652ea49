"""The binomial step: each individual leaves by at most one exit, chosen from the state at the start of the step."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from compartmental.ir.fields import Array
from compartmental.numeric import cells
from compartmental.numeric.backend import row
from compartmental.numeric.cells import Cells, Place
from compartmental.numeric.generator import Stream, binomial, poisson
from compartmental.numeric.individuals import Individuals, Members, Walk
from compartmental.numeric.request import Status

_LARGEST_COUNT = 2.0**53


def _exit_shares(people: Individuals, vector: Cells, rates: Cells, step: Array) -> tuple[Cells, Array]:
    """For each cell, what turns a rate out of it into one individual's chance; and whether an empty cell has a rate."""

    def add(k: Place, totals: Cells) -> Cells:
        source = people.flows.of(k).source
        return cells.added(totals, source, cells.pick(rates, k) * (source != people.nowhere))

    def share(total: Array, count: Array) -> Array:
        return jnp.where((total > 0) & (count > 0), -jnp.expm1(-step * total / count) / total, 0.0)

    totals = cells.for_each(len(rates), people.separate, add, cells.mapped(jnp.zeros_like, vector))
    is_fed = cells.every(lambda total, count: (total == 0) | (count != 0), totals, vector)
    return cells.added(cells.mapped(share, totals, vector), people.nowhere, step), ~is_fed


def _drawn(
    people: Individuals, members: Members, vector: Cells, stream: Stream, chance: Callable[[Place, Place], Array]
) -> tuple[Cells, Stream]:
    """A multinomial for each source, as a chain of binomials on those who have not yet gone. An inflow is Poisson."""

    def draw(k: Place, carried: tuple[Cells, Cells, Cells, Stream]) -> tuple[Cells, Cells, Cells, Stream]:
        result, undecided, room, stream = carried
        source = members.of(k).source
        own, left, count = chance(k, source), cells.pick(room, source), cells.pick(undecided, source)

        def leaving() -> tuple[Stream, Array]:
            is_idle = (count == 0) | (own == 0)
            return jax.lax.cond(
                is_idle, lambda: (stream, jnp.zeros(())), lambda: binomial(stream, count, own / jnp.maximum(left, own))
            )

        if people.separate or not np.any(members.source == people.nowhere):
            stream, number = poisson(stream, own) if people.separate and source == people.nowhere else leaving()
        else:
            stream, number = jax.lax.cond(source == people.nowhere, lambda: poisson(stream, own), leaving)
        return (
            people.moved(result, members, k, number),
            cells.added(undecided, source, -number),
            cells.added(room, source, -own),
            stream,
        )

    start = vector, vector, cells.mapped(jnp.ones_like, vector), stream
    result, _, _, stream = cells.for_each(len(members.source), people.separate, draw, start)
    return result, stream


def binomial_steps(people: Individuals, stream: Stream, above: Array, below: Array) -> Array:
    """The step is `above` over `below`, so that times are rounded once. The grid counts steps."""
    model = people.model

    def advance(walk: Walk) -> Walk:
        vector, stream, starved = walk.vector, walk.stream, walk.starved
        rates = people.rates(walk.t, vector)
        is_sound = cells.every(lambda rate: (rate >= 0) & (rate * above / below < _LARGEST_COUNT), rates)
        is_sound &= cells.every(lambda count: count < _LARGEST_COUNT, vector)
        status = jnp.where(is_sound, 0, int(Status.BAD_RATE))
        if len(rates):
            rates = cells.mapped(lambda rate: jnp.where(is_sound, rate, 0.0), rates)
            shares, starves = _exit_shares(people, vector, rates, above / below)
            vector, stream = _drawn(
                people,
                people.flows,
                vector,
                stream,
                lambda k, source: cells.pick(rates, k) * cells.pick(shares, source),
            )
            starved = jnp.where(starves, 1.0, starved)
        if model.system.moves:
            can_move = is_sound & model.moves_are_sound(walk.t, people.state(vector), people.constants)
            chances = cells.mapped(
                lambda chance: jnp.where(can_move, chance, 0.0), people.rates(walk.t, vector, moves=True)
            )
            vector, stream = _drawn(people, people.moves, vector, stream, lambda k, _: cells.pick(chances, k))
            status = jnp.where(is_sound & ~can_move, int(Status.BAD_MOVE), status)
        t = jnp.where(status == 0, (walk.events + 1) * above / below, walk.t)
        return Walk(t, vector, stream, walk.record, status, walk.events + 1, starved)

    def to_next_row(walk: Walk) -> Walk:
        goal = row(people.writer.grid, walk.record.next_row)
        walk = jax.lax.while_loop(lambda each: (each.events < goal) & (each.status == Status.OK), advance, walk)
        return people.written(
            walk, jnp.where(walk.status == Status.OK, goal, -1.0), lambda steps: steps * above / below
        )

    return people.answer(jax.lax.while_loop(people.is_unfinished, to_next_row, people.first(stream)))
