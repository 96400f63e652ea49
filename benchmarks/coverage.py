"""How often 95% profile intervals cover the truth, on data that NumPy draws around the model's curve."""

import time

import jax
import numpy as np
import pandas as pd

import compartmental as cm
from benchmarks.measure import ROOT, duration, table

SETS, DAYS = 500, np.arange(1.0, 15)
TRUTH = {"beta": 1.7, "gamma": 0.47}
FAMILIES = {
    "poisson": lambda generator, mean: generator.poisson(mean),
    "normal": lambda generator, mean: generator.normal(mean, 15),
}


def row(family, draw, compiles):
    model = cm.parse((ROOT / "models" / "sir.epi").read_text(encoding="utf-8") + f"observe ill = I ~ {family}")
    mean, generator = model.simulate(DAYS, values=TRUTH)["I"], np.random.default_rng(0)
    truth = pd.Series(TRUTH | {"R0": TRUTH["beta"] / TRUTH["gamma"]})

    def covers():
        bounds = model.fit(pd.DataFrame({"ill": draw(generator, mean)}, DAYS), list(TRUTH)).intervals("profile")
        return {name: low <= truth[name] <= high for name, (low, high) in bounds.items()}

    covers()
    compiles.clear()
    start = time.perf_counter()
    shares = pd.DataFrame([covers() for _ in range(SETS)]).mean()
    return [
        family,
        *(f"{shares[name]:.1%}" for name in truth.index),
        len(compiles),
        duration(time.perf_counter() - start),
    ]


def main():
    compiles = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: "backend_compile" in event and compiles.append(event)
    )
    rows = [row(family, draw, compiles) for family, draw in FAMILIES.items()]
    table(
        "coverage", [f"{SETS} data sets of 14 points", "beta", "gamma", "R0", "Compiles after the first", "Time"], rows
    )
