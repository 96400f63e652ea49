"""The binomial step: each individual leaves by at most one exit, chosen from the state at the start of the step."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from compartmental.ir.fields import Array
from compartmental.numeric.backend import row, with_row
from compartmental.numeric.generator import Stream, binomial, poisson
from compartmental.numeric.individuals import Individuals, Members, Walk
from compartmental.numeric.request import Status

_LARGEST_COUNT = 2.0**53


def _exit_chances(people: Individuals, vector: Array, rates: Array, step: Array) -> tuple[Array, Array]:
    """For each member, the chance that one individual takes it, or for an inflow the mean number; and if any starves."""
    sources = jnp.asarray(people.flows.source)

    def add(k: Array, totals: Array) -> Array:
        return with_row(totals, row(sources, k), row(totals, row(sources, k)) + row(rates, k))

    totals = jax.lax.fori_loop(0, len(rates), add, jnp.zeros_like(vector))
    is_real = jnp.arange(len(vector)) != people.nowhere
    shares = jnp.where((totals > 0) & (vector > 0), -jnp.expm1(-step * totals / vector) / totals, 0.0)
    return jnp.where(is_real, shares, step), jnp.any(is_real & (totals > 0) & (vector == 0))


def _drawn(people: Individuals, members: Members, vector: Array, stream: Stream, chance: Callable[[Array, Array], Array]) -> tuple[Array, Stream]:
    """A multinomial for each source, as a chain of binomials on those who have not yet gone."""

    def draw(k: Array, carried: tuple[Array, Array, Array, Stream]) -> tuple[Array, Array, Array, Stream]:
        result, undecided, room, stream = carried
        source = row(jnp.asarray(members.source), k)
        own, left, count = chance(k, source), row(room, source), row(undecided, source)

        def leaving() -> tuple[Stream, Array]:
            is_idle = (count == 0) | (own == 0)
            return jax.lax.cond(is_idle, lambda: (stream, jnp.zeros(())), lambda: binomial(stream, count, own / jnp.maximum(left, own)))

        if np.any(members.source == people.nowhere):
            stream, number = jax.lax.cond(source == people.nowhere, lambda: poisson(stream, own), leaving)
        else:
            stream, number = leaving()
        return people.moved(result, members, k, number), with_row(undecided, source, count - number), with_row(room, source, left - own), stream

    result, _, _, stream = jax.lax.fori_loop(0, len(members.source), draw, (vector, vector, jnp.ones_like(vector), stream))
    return result, stream


def binomial_steps(people: Individuals, stream: Stream, above: Array, below: Array) -> Array:
    """The step is `above` over `below`, so that times are rounded once. The grid counts steps."""
    model = people.model

    def advance(walk: Walk) -> Walk:
        vector, stream, starved = walk.vector, walk.stream, walk.starved
        rates = people.rates(walk.t, vector)
        is_sound = jnp.all(rates >= 0) & jnp.all(rates * above / below < _LARGEST_COUNT) & jnp.all(vector < _LARGEST_COUNT)
        status = jnp.where(is_sound, 0, int(Status.BAD_RATE))
        if len(rates):
            rates = jnp.where(is_sound, rates, 0.0)
            shares, starves = _exit_chances(people, vector, rates, above / below)
            vector, stream = _drawn(people, people.flows, vector, stream, lambda k, source: row(rates, k) * row(shares, source))
            starved = jnp.where(starves, 1.0, starved)
        if model.system.moves:
            can_move = is_sound & model.moves_are_sound(walk.t, model.unflatten(vector), people.constants)
            chances = jnp.where(can_move, people.rates(walk.t, vector, moves=True), 0.0)
            vector, stream = _drawn(people, people.moves, vector, stream, lambda k, _: row(chances, k))
            status = jnp.where(is_sound & ~can_move, int(Status.BAD_MOVE), status)
        t = jnp.where(status == 0, (walk.events + 1) * above / below, walk.t)
        return Walk(t, vector, stream, walk.record, status, walk.events + 1, starved)

    def to_next_row(walk: Walk) -> Walk:
        goal = row(people.writer.grid, walk.record.next_row)
        walk = jax.lax.while_loop(lambda each: (each.events < goal) & (each.status == Status.OK), advance, walk)
        return people.written(walk, jnp.where(walk.status == Status.OK, goal, -1.0), lambda steps: steps * above / below)

    return people.answer(jax.lax.while_loop(people.is_unfinished, to_next_row, people.first(stream)))
