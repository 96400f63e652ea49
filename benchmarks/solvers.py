"""Solve, gradient, fit and sweep, beside four other solvers at equal achieved error."""

import json
import time

import numpy as np

from benchmarks.measure import RESULTS, duration, in_fresh_process, memory, once, race, rounded, table
from benchmarks.peers import PEERS, Odeint, OursUnderSciPy, describe
from benchmarks.problems import PROBLEMS

TARGET = 1e-7  # the largest error in any compartment at any time, as a share of that compartment's peak
LADDER = 10 ** -np.arange(4, 13.01, 0.25)
SWEEP = 10_000


def work_and_precision(kind, problem, described, exact):
    """(rtol, error, seconds) down the ladder, until the error is well under the target."""
    found = []
    for rtol in LADDER[:: 2 if kind.__name__ == "Heyoka" else 1].tolist():  # heyoka compiles for each tolerance
        peer = kind(problem, described, rtol)
        error = np.max(np.abs(peer.solve(described["truth"]) - exact) / np.abs(exact).max(0))
        found.append(
            (
                rtol,
                error,
                min(once(lambda peer=peer: peer.solve(described["truth"])) for _ in range(1 if problem.stiff else 5)),
            )
        )
        if error < TARGET / 30:
            break
    return found


def tasks(peer, described, data):
    truth = np.array(described["truth"])
    return {
        "solve": lambda: peer.solve(truth),
        "gradient": lambda: peer.gradient(1.05 * truth, data),
        "fit": lambda: peer.fit(data),
    }


def sweep_rows(described, count):
    return described["truth"] * np.random.default_rng(0).uniform(0.8, 1.2, (count, len(described["truth"])))


def sweep_time(peer, described, solve_time):
    """A sweep that would take over 8 s is timed on part of the rows, and scaled up."""
    count = int(np.clip(8 / solve_time // 40 * 40, 40, SWEEP))
    peer.sweep(sweep_rows(described, 40))
    return once(lambda: peer.sweep(sweep_rows(described, count))) * SWEEP / count, count < SWEEP


def first_calls(path, name, solver, rtol):
    """Runs in a fresh process. Each figure is the wait for that task's first answer, after the tasks before it."""
    start, described = time.perf_counter(), json.loads((RESULTS / path).read_text(encoding="utf-8"))
    peer = PEERS[solver](PROBLEMS[name], described, rtol)
    ready = time.perf_counter() - start
    times = [once(task) for task in tasks(peer, described, np.array(described["data"])).values()]
    print(json.dumps([ready + times[0], *times[1:], once(lambda: peer.sweep(sweep_rows(described, 40)))]))


def beside_ours(times, solver):
    ratio = rounded(times[solver] / times["compartmental"], 2)
    return duration(times[solver]) + f" ({ratio}×)" * (solver != "compartmental")


def compare(name, problem, axes):
    described = describe(problem)
    exact = Odeint(problem, described, 1e-13).solve(described["truth"])
    curve = exact[:, described["observed"]].ravel()
    data = curve + 0.01 * curve.max() * np.random.default_rng(0).normal(size=curve.size)
    (RESULTS / "problem.json").write_text(json.dumps(described | {"data": data.tolist()}), encoding="utf-8")
    peers, errors = {}, {}
    for solver, kind in PEERS.items():
        points = work_and_precision(kind, problem, described, exact)
        axes.loglog([error for _, error, _ in points], [seconds for *_, seconds in points], ".-", label=solver)
        rtol, errors[solver], _ = next((point for point in points if point[1] <= TARGET), points[-1])
        peers[solver] = kind(problem, described, rtol)
    axes.set(title=name, xlabel="error / peak", ylabel="seconds")
    warm = {
        task: race({solver: tasks(peer, described, data)[task] for solver, peer in peers.items()})
        for task in ("solve", "gradient", "fit")
    }
    losses = {
        solver: np.sum((Odeint(problem, described, 1e-11).curve(peer.fit(data)) - data) ** 2)
        for solver, peer in peers.items()
    }
    sweeps = {solver: sweep_time(peer, described, warm["solve"][solver]) for solver, peer in peers.items()}
    warm["sweep"] = {solver: seconds for solver, (seconds, _) in sweeps.items()}
    for solver, peer in peers.items():
        _, peak, cold = in_fresh_process(
            "from benchmarks.solvers import first_calls; "
            f"first_calls('problem.json', {name!r}, {solver!r}, {peer.rtol})"
        )
        cells = [beside_ours(each, solver) for each in warm.values()]
        cells[2] += " (short of the optimum)" * bool(losses[solver] > 1.0001 * min(losses.values()))
        cells[3] = "~" * sweeps[solver][1] + cells[3]
        yield [
            name if solver == "compartmental" else "",
            solver,
            f"{errors[solver]:.0e}",
            *cells,
            " / ".join(f"{each:.1f}" for each in cold),
            memory(peak),
        ]
    if name == "Aggregated SIR":
        extras(peers["compartmental"], described, data)


def extras(ours, described, data):
    import jax

    model, times, values = ours.model, ours.times, ours.named(described["truth"])
    solve, scipy_fit = model.compile(times), OursUnderSciPy(ours.problem, described, ours.rtol)
    with jax.enable_x64(True):
        jitted = jax.jit(solve)
        calls = race(
            {
                "simulate": lambda: model.simulate(times, values=values)["I"],
                "compile": lambda: jax.block_until_ready(jitted(values)),
            }
        )
    fits = race({"own": lambda: ours.fit(data), "scipy": lambda: scipy_fit.fit(data)})
    rows = ours.named(sweep_rows(described, SWEEP).T)
    cores = race(
        {count: lambda count=count: model.sweep(times, rows, keep="I", executor=count) for count in (1, 2)}, 15
    )
    code = (
        "import compartmental as cm, numpy as np; "
        "cm.load('aggregated_sir').sweep(range(151), {'rho': np.linspace(0.5, 0.8, 100_000)}, keep='I')"
    )
    seconds, peak, _ = in_fresh_process(code)
    instant = model._solver([1e-9], None, None, ours.rtol, ours.atol, "auto")
    overhead = race({"call": lambda: instant.solve(instant.inputs.declared)})["call"]
    steps = model._solver(times, None, None, ours.rtol, ours.atol, "auto").solve(instant.inputs.declared).report.steps
    table(
        "aggregated_details",
        ["Aggregated SIR", "Measured"],
        [
            [
                "`simulate`, and the jitted function from `compile`, at default tolerances",
                f"{duration(calls['simulate'])} and {duration(calls['compile'])}",
            ],
            ["A call that integrates over no time", duration(overhead)],
            ["Steps in the solve at equal error, of 15 evaluations each", f"{steps:.0f}"],
            [
                "Our optimiser, and `least_squares` on our Jacobian",
                f"{duration(fits['own'])} and {duration(fits['scipy'])}",
            ],
            [
                "A sweep of 10,000 on one core and on two",
                f"{duration(cores[1])} and {duration(cores[2])} ({cores[1] / cores[2]:.2f}×)",
            ],
            ["A sweep of 100,000 that keeps one output, in a fresh process", f"{duration(seconds)}, {memory(peak)}"],
        ],
    )


def main():
    import matplotlib.pyplot as plt

    RESULTS.mkdir(exist_ok=True)
    figure, panels = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    rows = [
        row
        for (name, problem), axes in zip(PROBLEMS.items(), panels.flat, strict=False)
        for row in compare(name, problem, axes)
    ]
    panels[1, 2].axis("off")
    panels[1, 2].legend(*panels[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(RESULTS / "work_precision.png", dpi=80)
    table(
        "solvers",
        ["Model", "Solver", "Error", "Solve", "Gradient", "Fit", "Sweep of 10,000", "First calls, s", "Peak memory"],
        rows,
    )
