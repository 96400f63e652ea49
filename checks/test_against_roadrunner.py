import warnings

import numpy as np
import pytest
import roadrunner
import sympy as sp

import compartmental as cm
from compartmental.loading import shipped_models

pytestmark = pytest.mark.filterwarnings("ignore::compartmental.CompartmentalWarning")


def run_in_roadrunner(source, names):
    runner = roadrunner.RoadRunner(source)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-16
    runner.integrator.maximum_num_steps = 10**6
    return np.asarray(runner.simulate(0, 100, 101, names or runner.model.getFloatingSpeciesIds()))


def assert_same(ours, theirs):
    assert np.all(np.abs(ours - theirs).max(0) <= 1e-5 * np.abs(theirs).max(0) + 1e-300)


@pytest.mark.parametrize("name", sorted(set(shipped_models()) - {"hub_sir", "lattice_sir"}))
def test_an_export_runs_the_same(name):
    model = cm.load(name)
    ours = model.simulate(range(101), keep=model.compartments).to_pandas().to_numpy()
    assert_same(ours, run_in_roadrunner(model.to_sbml(), None))


def numeric_r0(model, r0):
    """From F, and the Jacobian of the equations by differences."""
    values = {sp.Symbol(name): value for name, value in model._analysis.setting.values.items()} | {sp.Symbol("t"): 0}
    values |= {sp.Symbol(name): value for name, value in model._analysis.linear.dfe.numbers.items()}
    state = {sp.Symbol(name): sp.N(sp.sympify(value).subs(values), 40) for name, value in r0.dfe.items()}
    rates = sp.Matrix([model.equations[name] for name in r0.infected]).subs(
        {key: value for key, value in values.items() if key not in state}
    )
    step = sp.Float("1e-15", 40)
    columns = [rates.subs(state | {sp.Symbol(name): step}) / step for name in r0.infected]
    jacobian, new = np.array(sp.Matrix.hstack(*columns), dtype=float), np.array(r0.F.subs(values), dtype=float)
    assert (new >= 0).all()
    return np.abs(np.linalg.eigvals(new @ np.linalg.inv(new - jacobian))).max()


def test_biomodels(data):
    refused, with_r0 = {}, 0
    for path in sorted((data / "biomodels").glob("*.xml")):
        try:
            model = cm.load(path)
        except cm.CompartmentalError as error:
            refused[path.stem] = str(error)
            continue
        run = model.simulate(range(101), keep=model.compartments)
        assert_same(run.to_pandas().to_numpy(), run_in_roadrunner(str(path), list(run)))
        try:
            r0 = model.r0()
            value = r0.value
        except cm.CompartmentalError as error:
            warnings.warn(f"{path.stem} has no R0: {error}", stacklevel=1)
            continue
        assert value == pytest.approx(numeric_r0(model, r0), rel=1e-6), path.stem
        with_r0 += 1
    assert len(refused) <= 2, refused
    assert with_r0 >= 17
