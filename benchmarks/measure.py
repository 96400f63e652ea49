"""Timing, memory and tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"


def once(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def race(functions, seconds=2.0):
    """Median warm times. The contestants take turns, so that a noisy machine treats them alike."""
    for function in functions.values():
        function()
    turns = {name: max(1, min(50, int(0.01 / once(function)))) for name, function in functions.items()}
    times, start = {name: [] for name in functions}, time.perf_counter()
    while time.perf_counter() - start < seconds or (
        len(next(iter(times.values()))) < 3 and time.perf_counter() - start < 8 * seconds
    ):
        for name, function in functions.items():
            times[name].append(np.median([once(function) for _ in range(turns[name])]))
    return {name: float(np.median(each)) for name, each in times.items()}


def in_fresh_process(code, timeout=None, **environment):
    """Seconds, peak bytes, and the JSON on the last line that the code printed."""
    footer = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code + footer],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | environment,
        timeout=timeout,
        check=False,
    )
    seconds, lines = time.perf_counter() - start, done.stdout.strip().split("\n")
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return seconds, 1024 * int(lines[-1]), json.loads(lines[-2]) if len(lines) > 1 and lines[-2][:1] in "[{" else None


def rounded(number, digits):
    return f"{float(f'{number:.{digits}g}'):g}"


def duration(seconds):
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{rounded(seconds * scale, 3)} {unit}"


def memory(size):
    return f"{size / 1e6:,.0f} MB"


def table(name, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text, encoding="utf-8")
    print(f"\n{name}\n\n{text}", flush=True)
