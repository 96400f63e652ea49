import json
import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import compartmental as cm
from compartmental.cli import main

FIXED = {"gamma": 0.1667, "I0": 1.43e-4, "scale": 4.5e6}
START = {"beta": 0.25, "rho": 0.5, "alpha": 50, "beta_R": 0.05, "p_I0": 0.1}


def test_argentina(data):
    cases = cm.read_cases(data / "argentina_cases.csv", smooth=7, first="2020-04-17", last="2020-11-30")
    fit = cm.load("aggregated_sir").with_values(FIXED | START).fit(cases, list(START))
    assert len(cases) == 228
    assert fit.rmse <= 520
    assert "alpha has no upper bound" in fit.summary()


def test_argentina_from_the_command_line(data, capsys):
    values = [f"--set={name}={value}" for name, value in (FIXED | START).items()]
    cut = ["--smooth=7", "--first=2020-04-17", "--last=2020-11-30", "--json"]
    assert (
        main(["fit", "aggregated_sir", str(data / "argentina_cases.csv"), "--estimate", ",".join(START), *values, *cut])
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert result["rmse"] <= 520
    assert result["intervals"]["alpha"][1] is None


def test_austria(data):
    cases = cm.read_cases(
        data / "agency/austria_CovidFaelle_Timeline.csv",
        columns={"cases": "AnzahlFaelle"},
        where={"Bundesland": "Wien"},
    )
    assert (len(cases), cases.index[0], cases.cases.sum()) == (249, pd.Timestamp("2020-02-26"), 33_379)


def test_germany(data):
    where = {"Region": "Deutschland", "Altersgruppe": "00+"}
    cases = cm.read_cases(
        data / "agency/germany_rki_IfSG_Influenzafaelle.tsv", columns={"cases": "Fallzahl"}, where=where
    )
    assert (len(cases), cases.cases.sum()) == (338, 1_368_191)
    assert pd.Timestamp.fromisocalendar(2020, 53, 1) in cases.index


def test_italy(data):
    with pytest.warns(cm.CompartmentalWarning, match="2020-06-24"):
        deaths = cm.read_cases(
            data / "agency/italy_dpc-covid19-ita-andamento-nazionale.csv", columns=["deceduti"], cumulative=True
        )
    assert (len(deaths), deaths.deceduti.sum(), deaths.deceduti["2020-06-24"]) == (1_042, 184_918, -31)


def test_consett(data):
    model = cm.parse("""
        compartments S, I, R
        parameter beta = 10, gamma = 0.5, eta = 0.1 in (0, 1), rho = 0.5 in [0, 1], k = 5
        S -> I : beta * S * I / 38000
        I -> R : gamma per capita as recovery
        initial S = 38000 * eta, I = 1, R = 38000 * (1 - eta)
        observe cases = rho * count(recovery) ~ negative_binomial(k)
    """)
    fit = model.fit(data / "consett_measles_1948.csv", ["beta", "gamma", "eta", "k"], starts=8)
    curve = fit.model.simulate(fit.data.index)["cases"]
    assert fit.converged
    assert abs(curve.argmax() - fit.data.cases.to_numpy().argmax()) <= 2
    assert curve.sum() == pytest.approx(fit.data.cases.sum(), rel=0.3)


def test_eyam_is_at_the_optimum_of_an_independent_solve(data):
    model = cm.parse(
        "compartments S, I, R\nparameter b = 0.02, g = 3\nS -> I : b * S * I\nI -> R : g * I\ninitial S = 254, I = 7"
    )
    seen = cm.read_cases(data / "eyam_1666.csv", columns=["S", "I"])
    best = np.array(list(model.fit(seen, ["b", "g"]).estimates.values()))

    def loss(b, g):
        run = solve_ivp(
            lambda t, y: [-b * y[0] * y[1], (b * y[0] - g) * y[1]], (0, 5), [254, 7], t_eval=seen.index, rtol=1e-11
        )
        return np.log(((run.y.T - seen) ** 2).sum()).sum()

    assert all(loss(*best) < loss(*best * move) for move in ([1.001, 1], [0.999, 1], [1, 1.001], [1, 0.999]))


def test_the_age_structured_reference(data):
    model = cm.parse(f"""
        dimension age = labels("{data}/population_ARG_2020.csv")
        compartments S[age], I[age], R[age]
        infected I
        parameter C[age, age] = table("{data}/prem2021_ARG_all.csv"), N[age] = table("{data}/population_ARG_2020.csv")
        parameter q = 0.03, gamma = 0.2
        S[a] -> I[a] : q * sum(C[a, b] * I[b] / N[b] for b in age) per capita
        I[a] -> R[a] : gamma per capita
        initial I["20-24"] = 10, S[a] = N[a] - I[a]
    """)
    attack = model.simulate([600])["R"][0] / model.parameters["N"]
    assert model.r0().value == pytest.approx(2.5093229207, rel=1e-9)
    assert attack[[0, -1]] == pytest.approx([0.79121347, 0.59594308], rel=1e-6)


def test_the_network_on_new_york_counties(data):
    text = re.sub(r"(?m)^(dimension|parameter \w+\[|initial).*", "", cm.load("network_sir").to_epi())
    model = cm.parse(
        text
        + f"""
        dimension zone = labels("{data}/ny_population.csv")
        parameter people[zone] = table("{data}/ny_population.csv"), beta[zone] = 0.08, nu[zone] = 0.5
        parameter trips[zone, zone] = table("{data}/ny_commuting_flows_2011.csv", "origin", "destination", "flow")
        let leaving[j in zone] = sum(trips[j, i] for i in zone) - trips[j, j]
        let sigma[j] = leaving[j] / people[j]
        let c[i, j] = trips[j, i] / leaving[j]
        initial I[i] = people[i] / 1e5, S[i] = people[i] - I[i]
    """
    )
    people = pd.read_csv(data / "ny_population.csv", index_col=0).iloc[:, 0]
    trips = pd.read_csv(data / "ny_commuting_flows_2011.csv").pivot(
        index="origin", columns="destination", values="flow"
    )
    rates = (
        trips.reindex(people.index, columns=people.index).fillna(0).div(people, axis=0).to_numpy().T
        * (1 - np.eye(62))
        / 2
    )
    by_hand = np.abs(np.linalg.eigvals((0.16 * np.eye(62) + rates) / (0.11 + rates.sum(0)))).max()
    run = model.simulate([0, 365])
    assert model.r0().value == pytest.approx(by_hand, rel=1e-9)
    assert math.isclose(sum(run[name][1].sum() for name in "SIR"), people.sum(), rel_tol=1e-9)
    assert run["I"][1].sum() > 100 * run["I"][0].sum()
