"""Random runs beside NumPy and rebop, and the reach of the exact final-size distribution."""

import json
import subprocess

import numpy as np

import compartmental as cm
from benchmarks.measure import ROOT, duration, in_fresh_process, memory, race, table

RUNS, DAYS, PEOPLE = 10_000, 100, 10_000
CITY, CITY_RUNS = 200_000, 64  # so that events take the time, and not the overhead of each run
MODEL = {"beta": 0.5, "gamma": 0.2, "N0": PEOPLE, "I0": 10}


def binomial_by_hand():
    generator, found = np.random.default_rng(0), np.empty((DAYS, RUNS))
    S, I = np.full(RUNS, PEOPLE - 10), np.full(RUNS, 10)
    for day in range(DAYS):
        new = generator.binomial(S, -np.expm1(-0.5 * I / PEOPLE))
        S, I = S - new, I + new - generator.binomial(I, -np.expm1(-0.2))
        found[day] = I
    return found


def jax_binomial():
    import jax
    import jax.numpy as jnp

    def day(state, key):
        (S, I), (first, second) = state, jax.random.split(key)
        new = jax.random.binomial(first, S, -jnp.expm1(-0.5 * I / PEOPLE))
        return (S - new, I + new - jax.random.binomial(second, I, -jnp.expm1(-0.2))), I

    run = jax.jit(
        lambda: jax.lax.scan(
            day, (jnp.full(RUNS, PEOPLE - 10.0), jnp.full(RUNS, 10.0)), jax.random.split(jax.random.key(0), DAYS)
        )
    )
    return lambda: jax.block_until_ready(run())


def gillespie_in_rebop():
    import rebop

    system = rebop.Gillespie()
    system.add_reaction(0.5 / CITY, ["S", "I"], ["I", "I"])
    system.add_reaction(0.2, ["I"], ["R"])
    return [system.run({"S": CITY - 10, "I": 10}, tmax=DAYS, nb_steps=1, rng=seed) for seed in range(CITY_RUNS)]


def exact(people):
    """One group in three hubs. Runs in a fresh process."""
    text = (ROOT / "models" / "hub_sir.epi").read_text(encoding="utf-8")
    kept = [line for line in text.split("\n") if not line.startswith(("dimension", "parameter", "initial"))]
    declarations = f"""
        dimension group = everyone
        dimension hub = 1..3
        parameter beta[hub] = [1.5, 0.5, 1], gamma = 0.4
        parameter Q[group, hub, hub] = [[[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.3, 0.3, 0.4]]]
        initial I["everyone", 1] = 1, S["everyone", 2] = {people - 1}
    """
    try:
        print(json.dumps([cm.parse("\n".join(kept) + declarations).final_size().states]))
    except cm.CompartmentalError as error:
        print(json.dumps([None, str(error)]))


def exact_rows():
    for people in (12, 16, 20, 22, 24, 26):
        try:
            seconds, peak, (states, *_) = in_fresh_process(
                f"from benchmarks.stochastic import exact; exact({people})", 300
            )
        except subprocess.TimeoutExpired:
            yield [people, "", "over 5 minutes", ""]
            return
        yield [people, f"{states:,}" if states else "refused: past the limit", duration(seconds), memory(peak)]
        if not states:
            return


def samplers():
    model = cm.load("sir").with_values(MODEL)

    def ours(method, runs, cores, **options):
        times = range(1, DAYS + 1) if method == "binomial" else [DAYS]
        return lambda: model.simulate(times, method=method, runs=runs, seed=0, keep="I", executor=cores, **options)

    steps = race(
        {
            "compartmental, two cores": ours("binomial", RUNS, 2, step=1),
            "compartmental, one core": ours("binomial", RUNS, 1, step=1),
            "NumPy": binomial_by_hand,
            "`jax.random.binomial`": jax_binomial(),
        },
        6,
    )
    events = race(
        {
            "compartmental, two cores": ours("gillespie", CITY_RUNS, 2, values={"N0": CITY}),
            "compartmental, one core": ours("gillespie", CITY_RUNS, 1, values={"N0": CITY}),
            "rebop": gillespie_in_rebop,
        },
        6,
    )
    count = (
        2 * model.simulate([DAYS], values={"N0": CITY}, method="gillespie", runs=CITY_RUNS, seed=0).final_sizes.sum()
    )
    rows = [
        ["10,000 binomial runs of 100 steps, 10,000 people", name, duration(each), f"{steps['NumPy'] / each:.2f}×"]
        for name, each in steps.items()
    ]
    rows += [
        [
            f"Gillespie, {CITY:,} people",
            name,
            f"{count / each / 1e6:.0f} million events/s",
            f"{events['rebop'] / each:.2f}×",
        ]
        for name, each in events.items()
    ]
    table("random_runs", ["SIR", "Sampler", "Measured", "Speed against the peer"], rows)


def main():
    samplers()
    table(
        "final_size",
        ["People in 3 hubs", "Lumped states", "Time in a fresh process", "Peak memory"],
        list(exact_rows()),
    )
