"""The time to a closed form and all five verdicts, beside pyR0compute's time to a closed form alone."""

import os
import signal
import statistics
import tomllib
import warnings
from pathlib import Path

import sympy as sp
from sympy.core.cache import clear_cache

import compartmental as cm
from benchmarks.measure import duration, once, table

PATIENCE = 20
STAGES = "\n".join(
    [
        f"compartments S, {', '.join(f'I{k}' for k in range(30))}, R",
        *(f"parameter b{k} = 0.1, g{k} = 1" for k in range(30)),
        f"S -> I0 : {' + '.join(f'b{k} * I{k}' for k in range(30))} per capita",
        *(f"I{k} -> {f'I{k + 1}' if k < 29 else 'R'} : g{k} per capita" for k in range(30)),
        "initial S = 1, I0 = 1e-6",
    ]
)
GROUPS = "\n".join(
    f"compartments S{i}, I{i}, R{i}\ninfected I{i}\n"
    f"parameter g{i} = 1, {', '.join(f'c{i}{j} = {1 + i * j + j}' for j in range(4))}\n"
    f"S{i} -> I{i} : {' + '.join(f'c{i}{j} * I{j}' for j in range(4))} per capita\nI{i} -> R{i} : g{i} per capita\n"
    f"initial S{i} = 1"
    for i in range(4)
)


def ours(text):
    model = cm.parse(text)
    return model.hypotheses(), model.r0().expression


def peer_time(text):
    """None if it gives no formula in time. Whether its formula is right is not judged."""
    from pyr0compute import R0Model

    def give_up(*_):
        raise TimeoutError

    model = cm.parse(text)
    equations, infected = {sp.Symbol(name): rate for name, rate in model.equations.items()}, model.r0().infected
    clear_cache()
    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, PATIENCE, 1)
    try:
        return once(lambda: R0Model(equations, infected=list(map(sp.Symbol, infected))).R0.free_symbols)
    except Exception:
        return None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def our_time(text):
    clear_cache()
    return once(lambda: ours(text))


def summary(times):
    done = [each for each in times if each is not None]
    if len(times) == 1:
        return duration(done[0]) if done else "no answer"
    return f"{len(done)} answered; median {duration(statistics.median(done))}, longest {duration(max(done))}"


def main():
    path = Path(os.environ.get("R0_CASES", "../shared/cases/r0.toml"))
    groups = {"A chain of 30 infected stages": [STAGES], "Four groups, 16 contact rates (matrix and number)": [GROUPS]}
    if path.exists():
        cases = [
            case["model"]
            for case in tomllib.loads(path.read_text(encoding="utf-8")).values()
            if "r0" in case or "value" in case
        ]
        groups = {f"{len(cases)} reference models with an R0": cases} | groups
    else:
        print(f"The reference models are left out, since {path} is missing. Set R0_CASES to their file.")
    with warnings.catch_warnings(action="ignore"):
        cm.load("seir").r0().to_latex()  # so that no model pays for the imports
        rows = [
            [name, summary([our_time(text) for text in texts]), summary([peer_time(text) for text in texts])]
            for name, texts in groups.items()
        ]
    table("symbolic", ["Models", "compartmental", f"pyR0compute, given the equations alone and {PATIENCE} s"], rows)
