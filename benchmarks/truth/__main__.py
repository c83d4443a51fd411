"""Run the cells, print the counts and the wrong cells, and exit nonzero if there are any."""

import argparse
import multiprocessing
import os
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict

import polars as pl
from tqdm import tqdm

from .calls import CALLS
from .kinds import SMALL_STUDIES, design_of, large_cells
from .verdicts import MOST_DRAWS, VERDICTS, judge_small, judge_world


def _arguments():
    parser = argparse.ArgumentParser("truth", description="Hold the package to known truths.")
    parser.add_argument("--only", choices=("large", "small"), help="large draws, or small studies")
    parser.add_argument("--method", nargs="*", default=[], help="methods, or words of calls")
    parser.add_argument("--kind", nargs="*", default=[], help="kinds that a design must all have")
    parser.add_argument("--draws", type=int, default=MOST_DRAWS, help="the most, for a small study")
    parser.add_argument("--csv", help="write every cell to this file")
    return parser.parse_args()


def _tasks(asked):
    def wanted(name, kinds):
        named = any(word == CALLS[name].method or word in name for word in asked.method)
        return (named or not asked.method) and set(asked.kind) <= set(kinds)

    if asked.only != "small":
        worlds = defaultdict(dict)  # The designs of one world share its truths.
        for kinds, names in large_cells().items():
            if names := [name for name in names if wanted(name, kinds)]:
                worlds[design_of(kinds).world][kinds] = names
        yield from ((judge_world, own) for own in sorted(worlds.values(), key=len, reverse=True))
    if asked.only != "large":
        yield from (
            (judge_small, *study, asked.draws) for study in SMALL_STUDIES if wanted(*study[:2])
        )


def _report(cells):
    print(f"\n| method | {' | '.join(VERDICTS)} |\n|{'---|' * (len(VERDICTS) + 1)}")
    counts = Counter((CALLS[cell.call].method, cell.verdict) for cell in cells)
    counts += Counter(("all", cell.verdict) for cell in cells)
    for method in [*sorted({CALLS[cell.call].method for cell in cells}), "all"]:
        print(f"| {method} | {' | '.join(f'{counts[method, name]:,}' for name in VERDICTS)} |")
    print()
    for cell in sorted(
        cells, key=lambda cell: (VERDICTS.index(cell.verdict), cell.call, cell.kinds)
    ):
        if cell.verdict == "wrong" or cell.subjects < 10_000:
            where = f"{' + '.join(cell.kinds)}, {cell.subjects:,} subjects"
            print(f"{cell.verdict}: {cell.call} ({where}). {cell.detail[:200]}")


def main():
    asked, started, cells = _arguments(), time.perf_counter(), []
    if not (tasks := list(_tasks(asked))):
        sys.exit("No cell matches. The calls are in calls.py, and the kinds in kinds.py.")
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        futures = as_completed([pool.submit(*task) for task in tasks])
        for future in tqdm(futures, total=len(tasks), disable=None):
            found = future.result()
            cells += found if isinstance(found, list) else [found]
            if asked.csv:  # An interrupted run keeps what it has found.
                rows = [asdict(cell) | {"kinds": " + ".join(cell.kinds)} for cell in cells]
                pl.DataFrame(rows).write_csv(asked.csv)
    _report(cells)
    print(f"\n{len(cells):,} cells in {(time.perf_counter() - started) / 60:.1f} minutes")
    sys.exit(any(cell.verdict == "wrong" for cell in cells))


main()
