"""Timing, peak memory and tables, shared by the benchmarks."""

import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import polars as pl

import polars_ms

warnings.simplefilter("ignore", polars_ms.EstimateWarning)


def seconds(*calls, repeats=5):
    """The best time of each call. They take turns, so that noise falls on all alike."""
    best = [float("inf")] * len(calls)
    for _ in range(repeats):
        for place, call in enumerate(calls):
            started = time.perf_counter()
            call()
            best[place] = min(best[place], time.perf_counter() - started)
    return best


def yardstick(stays):
    """Eager, because the lazy optimiser would drop a sort that a group-by follows."""
    return stays.sort("id", "start").group_by("from_state", "to_state", "stop").len()


def _measured(call, arguments):
    started = time.perf_counter()
    result = call(*arguments)
    elapsed = time.perf_counter() - started
    # ru_maxrss would include the parent's peak, which a child inherits.
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else ["VmHWM: nan"]
    peak = next(float(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    return result, elapsed, peak * 1024 / 1e9


def in_new_process(call, *arguments):
    """The result, the seconds taken, and the whole process's peak memory in GB (Linux only)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, call, arguments).result()


def show(title, rows):
    """Print dictionaries as a Markdown table."""
    table = pl.DataFrame(list(rows), infer_schema_length=None, strict=False)
    print(f"\n{title}\n\n| {' | '.join(table.columns)} |\n|{'---|' * table.width}")
    for row in table.rows():
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else value


def run_parts(*parts):
    """Run the parts named on the command line, or all of them."""
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(named):
        sys.exit(f"There is no part {unknown.pop()!r}. The parts are {', '.join(named)}.")
    for name in sys.argv[1:] or named:
        named[name]()
