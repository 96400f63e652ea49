"""How closely each aggregated model fits the total prevalence in a chain of ten districts of its kind."""

import numpy as np
import pandas as pd

import compartmental as cm
from benchmarks.measure import table

CHAIN = """
dimension zone = 1..10
parameter p = 0.005
let stay[i in zone] = 1 - p * sum(1 for u in -1..1 if u != 0 and 1 <= i + u <= size(zone))
let present[i] = stay[i] * I[i] + p * sum(I[i + u] for u in -1..1 if u != 0)
initial I[1] = 1e-6, S[i] = 0.1 - I[i]
observe prevalence = sum(I[i] for i in zone)
"""
SEIR = """
compartments S[zone], E[zone], I[zone], R[zone]
S[i] -> E[i] : present[i] / 0.1 per capita
E[i] -> I[i] : 0.5 per capita
I[i] -> R[i] : 0.5 per capita
"""
# Vectors stay at home and are infected by the hosts who are present.
SIR_SI = """
compartments S[zone], I[zone], R[zone], S_v[zone], I_v[zone]
S[i] -> I[i] : 0.25 * I_v[i] / 0.1 per capita
S_v[i] -> I_v[i] : 0.1 * present[i] / 0.1 per capita
I[i] -> R[i] : 0.2 per capita
I_v[i] -> S_v[i] : 0.25 per capita
initial S_v[i] = 0.4
"""
FREE = ["rho", "alpha", "beta_R", "p_I0"]


def row(name, chain, infected, days, p):
    times = np.linspace(0, days, 151)
    target = chain.simulate(times, values={"p": p})["prevalence"]
    fit = cm.load(name).fit(pd.DataFrame({infected: target}, times), FREE, starts=8)
    worst = np.abs(fit.model.simulate(times)[infected] - target).max()
    return [
        f"`{name}`",
        p,
        *(f"{fit.estimates[each]:.3g}" for each in FREE),
        *(f"{each / target.max():.1%}" for each in (fit.rmse, worst)),
    ]


def main():
    pairs = [
        ("aggregated_sir", cm.load("metapopulation_sir"), "I", 150),
        ("aggregated_seir", cm.parse(CHAIN + SEIR), "I", 300),
        ("aggregated_sir_si", cm.parse(CHAIN + SIR_SI), "I_h", 600),
    ]
    rows = [row(*pair, p) for pair in pairs for p in (0.005, 0.01)]
    table("aggregation", ["Model", "p", *FREE, "RMSE / peak", "Largest error / peak"], rows)
