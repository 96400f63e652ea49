"""The README's main job in a fresh process, against importing the libraries that it needs."""

import statistics
import tempfile

from benchmarks.measure import duration, in_fresh_process, memory, table

IMPORTS = "import jax, sympy, scipy.optimize, pandas, matplotlib.pyplot"
JOB = "report sir models/boarding_school.csv --estimate beta,gamma --origin 1978-01-21 --out"


def main():
    found = {"Importing the libraries": [], "Main job, empty cache": [], "Main job, warm cache": []}
    with tempfile.TemporaryDirectory() as bytecode:
        # Every installed copy has its bytecode, whatever the machine's settings.
        settings = {"PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        for _ in range(6):
            with tempfile.TemporaryDirectory() as folder:
                job = f"from compartmental.cli import main; assert not main({[*JOB.split(), folder]})"
                for runs, code in zip(found.values(), (IMPORTS, job, job), strict=True):
                    runs.append(in_fresh_process(code, COMPARTMENTAL_CACHE=folder, **settings)[:2])
    times = {name: statistics.median(seconds for seconds, _ in runs[1:]) for name, runs in found.items()}
    base = times["Importing the libraries"]
    rows = [[name, duration(each), f"{each / base:.2f}×", memory(found[name][-1][1])] for name, each in times.items()]
    table("startup", ["Fresh process", "Time", "Ratio", "Peak memory"], rows)
