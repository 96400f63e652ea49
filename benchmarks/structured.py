"""Many districts and large lattices, beside hand-vectorised NumPy."""

import json
import statistics

import numpy as np
from scipy import ndimage
from scipy.integrate import solve_ivp

from benchmarks.measure import duration, in_fresh_process, memory, once, race, table

DAYS = np.arange(151.0)


def districts(count):
    import compartmental as cm

    return cm.load("metapopulation_sir", dimensions={"zone": count})


def lattice(side):
    import compartmental as cm

    return cm.load("lattice_sir", dimensions={"x": side, "y": side})


def districts_by_hand(count, rtol):
    def slope(t, state):
        S, I, R = state.reshape(3, count)
        padded = np.concatenate([I[:1], I, I[-1:]])
        new = S * (0.99 * I + 0.005 * (padded[:-2] + padded[2:])) / (S + I + R)
        return np.concatenate([-new, new - 0.5 * I, 0.5 * I])

    start = np.r_[np.full(count, 1 / count), np.zeros(2 * count)]
    start[[0, count]] += [-1e-6, 1e-6]
    return solve_ivp(slope, (0, 150), start, "DOP853", DAYS, rtol=rtol, atol=rtol * 1e-6).y[count : 2 * count].sum(0)


def lattice_by_hand(side, steps):
    """The Gaussian separates, so two passes of five weights do the work of one pass of 25."""
    weights = np.exp(-(np.arange(-2, 3) ** 2) / 4.5)

    def spread(field):
        return ndimage.correlate1d(ndimage.correlate1d(field, weights, 0, mode="constant"), weights, 1, mode="constant")

    I = np.zeros((side, side))
    I[7, 7] = 200 / (1e6 / 144)
    S, R, reach = 1 - I, 0 * I, spread(np.ones_like(I))
    for _ in range(steps):
        new = S * spread(I / reach)
        S, I, R = 0.995 * S + 0.5 * (0.01 - new), 0.745 * I + 0.5 * new, 0.995 * R + 0.25 * I
        mean = I.mean()
    return mean


def first_and_second(make, size, times, keep):
    """Runs in a fresh process, after another model has paid for the imports."""
    import compartmental as cm

    cm.load("sir").simulate([1])
    model = make(size)
    print(json.dumps([once(lambda: model.simulate(times, keep=keep)) for _ in range(2)]))


def fresh(arguments):
    _, peak, (first, second) = in_fresh_process(f"from benchmarks.structured import *; first_and_second({arguments})")
    return first - second, second, peak


def growth(task, arguments, *sizes):
    (_, small, less), (_, large, more) = (fresh(arguments.format(size)) for size in sizes)
    return [
        task,
        f"{duration(large)}, {memory(more)}",
        f"{duration(small)}, {memory(less)}",
        f"{large / small:.1f}× as long",
    ]


def district_rows():
    sizes = {count: [] for count in (10, 1_000)}
    for _ in range(3):
        for count, found in sizes.items():
            found.append(fresh(f"districts, {count}, DAYS, 'prevalence'")[0])
    small, large = map(statistics.median, sizes.values())
    yield ["Compiling 1,000 districts, against 10", duration(large), duration(small), f"{large / small:.2f}× as long"]
    model, exact = districts(1_000), districts_by_hand(1_000, 1e-13)
    runs = {
        "ours": lambda rtol: model.simulate(DAYS, keep="prevalence", rtol=rtol, atol=rtol * 1e-6)["prevalence"],
        "numpy": lambda rtol: districts_by_hand(1_000, rtol),
    }

    def at_equal_error(run):
        ladder = (10 ** -np.arange(5, 12, 0.25)).tolist()
        rtol = next(each for each in ladder if np.abs(run(each) - exact).max() < 1e-7 * exact.max())
        return lambda: run(rtol)

    ours, theirs = race({name: at_equal_error(run) for name, run in runs.items()}).values()
    yield ["1,000 districts, against `solve_ivp`", duration(ours), duration(theirs), f"{theirs / ours:.2f}× as fast"]
    yield growth("100,000 districts, against 10,000", "districts, {}, DAYS, 'prevalence'", 10_000, 100_000)


def lattice_rows():
    model, times, found = lattice(500), np.arange(1_201) / 2, {}
    ours, theirs = race(
        {
            "ours": lambda: found.update(ours=model.simulate(times, keep="mean_I")["mean_I"][-1]),
            "numpy": lambda: found.update(numpy=lattice_by_hand(500, 1_200)),
        }
    ).values()
    np.testing.assert_allclose(found["ours"], found["numpy"], rtol=1e-8)
    yield [
        "500×500 lattice, 1,200 steps, against `ndimage`",
        duration(ours),
        duration(theirs),
        f"{theirs / ours:.2f}× as fast",
    ]
    yield growth("1,581×1,581, against 500×500, 120 steps", "lattice, {}, np.arange(121) / 2, 'mean_I'", 500, 1_581)
    yield ["R0 of a 100×100 lattice, with verdicts", duration(once(lambda: lattice(100).r0().value)), "", ""]


def main():
    table("structured", ["Task", "Measured", "Against", "Ratio"], [*district_rows(), *lattice_rows()])
