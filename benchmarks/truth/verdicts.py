"""Judging a cell: by one large draw, or by its coverage or level on many small ones."""

import time
import warnings
import zlib
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import polars as pl
from scipy.special import betaincinv

from polars_ms import DataError, EstimateWarning

from .calls import CALLS
from .excuses import assumption, excuses_a_miss, is_apt, is_thin
from .kinds import design_of
from .study import TRUTH_SUBJECTS, Study

LARGE, LARGER = 20_000, 80_000
FEWEST_DRAWS, MOST_DRAWS = 200, 2000
ERRORS_OFF = 4
# A first draw that misses by this many errors is settled by a larger one.
ERRORS_SUSPECT = 3
# A bias of this many errors is worth a warning, though the cell is not off.
ERRORS_MATERIAL = 1.5
RARELY = 0.1  # The share of small studies that may warn, where nothing needs attention.
VERDICTS = ("right", "cautious", "warned", "refused", "assumed away", "wrong")


@dataclass(frozen=True)
class Cell:
    call: str
    kinds: tuple[str, ...]
    subjects: int
    verdict: str = "right"
    detail: str = ""
    seconds: float = 0.0


def _seed(kinds, *more):
    return zlib.crc32(" ".join(kinds).encode()), *more


def _run(name, study):
    """The reading or the refusal, and the warnings."""
    with warnings.catch_warnings(record=True, action="always", category=EstimateWarning) as caught:
        try:
            found = CALLS[name].read(study)
        except DataError as error:
            found = error
    return found, [str(item.message) for item in caught if item.category is EstimateWarning]


def _worst(reading, n):
    """The row that misses by the most errors, with `errors`. A null misses by infinitely many."""
    miss = (pl.col("estimate") - pl.col("truth")).abs()
    se = pl.col("se").fill_null(0) * (1 + n / TRUTH_SUBJECTS) ** 0.5
    covered = pl.col("truth").is_between("lower", "upper").fill_null(False)
    errors = pl.when(miss > 1e-9).then(miss / se).when(miss.is_not_null()).then(0).fill_null(np.inf)
    errors = pl.when(covered).then(errors.clip(upper_bound=2)).otherwise(errors)
    table = reading.table.with_columns(errors=errors, matters=~(miss <= pl.col("slack")))
    table = table.with_columns(pl.col("matters").fill_null(True))
    return table.sort(pl.col("matters") & (pl.col("errors") > ERRORS_SUSPECT), "errors")[-1:]


def _judge_draw(cell, design, study):
    """The cell with its verdict, and whether a larger draw should settle it."""
    reading, said = _run(cell.call, study)
    if isinstance(reading, DataError):
        return replace(cell, verdict="refused", detail=str(reading)), False
    nulled = " ".join(text for text in said if "The ratio is null for" in text)
    named = pl.Series([f"'{label}'" in nulled for label in reading.table["label"]], dtype=bool)
    reading = replace(reading, table=reading.table.filter(~(named & pl.col("estimate").is_null())))
    row = next(_worst(reading, study.n).iter_rows(named=True), {"errors": 0, "matters": False})
    errors, shown = row["errors"] if row["matters"] else 0, ""
    if row["errors"] > ERRORS_MATERIAL:
        values = (np.nan if row[k] is None else row[k] for k in ("estimate", "truth", "errors"))
        shown = "{}: {:.4g} for {:.4g}, {:.1f} errors off. ".format(row["label"], *values)
    noise = [text for text in said if not is_apt(text, cell.call, design)]
    if noise and row["errors"] <= ERRORS_MATERIAL:
        return replace(cell, verdict="wrong", detail=f"Needless warning: {noise[0]}"), True
    warned = replace(cell, verdict="warned", detail=shown + (noise or said)[0]) if said else cell
    if any(excuses_a_miss(text, design) for text in said):
        return warned, False
    if errors <= ERRORS_OFF:
        return warned, errors > ERRORS_SUSPECT
    if row["estimate"] is None and min(design.end) < np.inf:
        return replace(cell, verdict="refused", detail="Null, past the end of follow-up."), False
    if reason := assumption(cell.call, design):
        return replace(cell, verdict="assumed away", detail=shown + reason), False
    return replace(cell, verdict="wrong", detail=shown), True


def judge_large(kinds, names):
    """Among thousands of cells some miss by chance, so a doubtful one gets a new, larger draw."""
    design = design_of(kinds)
    draw, cells = cache(lambda n: Study(design, n, _seed(kinds, n))), []
    for name in names:
        started = time.process_time()
        for study in (draw(int(n * CALLS[name].scale)) for n in (LARGE, LARGER)):
            try:
                cell, doubtful = _judge_draw(Cell(name, kinds, study.n), design, study)
            except Exception as error:
                cell, doubtful = Cell(name, kinds, study.n, "wrong", repr(error)), False
            if not doubtful:
                break
        cells.append(replace(cell, seconds=time.process_time() - started))
    return cells


def judge_world(designs):
    return [cell for kinds, names in designs.items() for cell in judge_large(kinds, names)]


def _draws(cell, design, seeds, drawn_from=None):
    """A row for each interval of each draw: whether it `covers`, is `empty`, and was `warned`."""
    tables, is_test = [], False
    for seed in seeds:
        study = Study(design, cell.subjects, _seed(cell.kinds, seed), drawn_from)
        reading, said = _run(cell.call, study)
        if isinstance(reading, DataError):
            continue
        # A quantile's upper limit is null where the curve's own limit never reaches it.
        upper = pl.col("upper").fill_null(pl.col("lower") + np.inf)
        covers = pl.col("truth").is_between(pl.col("lower") - 1e-9, upper + 1e-9)
        # An estimate on a bound, such as a chance of 0, has no error by custom.
        point = pl.col("upper") - pl.col("lower") < 1e-9
        covers = pl.when(~(point & covers).fill_null(False)).then(covers)  # Else it is certain.
        unseen = (pl.col("truth") > 0) & (pl.col("truth") < 1 / cell.subjects)
        on_bound = ~covers & ((point & pl.col("estimate").is_in([0.0, 1.0])) | unseen)
        table = reading.table.select(
            "label", covers=covers, empty=point & ~covers & ~on_bound, on_bound=on_bound
        )
        if reading.jointly:
            table = table.select(
                pl.lit("band").alias("label"), pl.all("covers"), pl.any("empty", "on_bound")
            )
        noise = [text for text in said if not is_apt(text, cell.call, design)]
        said = pl.lit((noise or said or [None])[0], pl.String)
        tables.append(table.with_columns(said=said, noise=bool(noise)))
        is_test = reading.is_test
    return tables, is_test


def _interval(hits, draws):
    """Clopper and Pearson's 99.9% limits."""
    low = np.nan_to_num(betaincinv(hits, draws - hits + 1, 0.0005))
    return low, np.nan_to_num(betaincinv(hits + 1, draws - hits, 0.9995), nan=1)


def _cannot_be_off(low, high, least, most):
    """Whether a coverage anywhere between these limits would pass, after the most draws."""
    highest, lowest = (
        _interval(low * MOST_DRAWS, MOST_DRAWS)[1],
        _interval(high * MOST_DRAWS, MOST_DRAWS)[0],
    )
    return ((highest >= least) & (lowest <= most)).all()


def judge_small(name, kinds, subjects, most_draws=MOST_DRAWS):
    """Coverage is over the draws that give limits. A miss that was warned of is no silent one."""
    cell, design, tables = Cell(name, kinds, subjects), design_of(kinds), []
    started = time.process_time()
    for done in range(0, most_draws, FEWEST_DRAWS):
        more, is_test = _draws(cell, design, range(done, done + FEWEST_DRAWS))
        if not (tables := tables + more):
            return replace(cell, verdict="refused")
        least, most = (0.93, 0.97) if is_test else (0.925, 0.975)
        rows = pl.concat(tables)
        covers, warned = pl.col("covers"), pl.col("said").is_not_null()
        counts = rows.group_by("label").agg(
            draws=covers.count(),
            hits=covers.sum(),
            safe=(covers | warned).filter(covers.is_not_null()).sum(),
            on_bound=(pl.col("on_bound") & ~warned).sum(),
        )
        counts = counts.filter(pl.col("draws") >= len(tables) / 10).sort("label")
        draws, hits, safe = counts.select("draws", "hits", "safe").cast(float).to_numpy().T
        low, high = _interval(hits, draws)
        narrow, wide = (high < least).any(), (low > most).any()
        if narrow or wide or _cannot_be_off(low, high, least, most):
            break
    cell = replace(cell, seconds=time.process_time() - started)
    shares = 100 * (1 - hits / draws if is_test else hits / draws)
    span = f"{shares.min():.1f} to {shares.max():.1f}" if len(shares) else "never"
    detail = f"{'Rejects' if is_test else 'Covers'} {span}% in {len(tables):,} draws."
    said, noise = rows["said"].drop_nulls(), rows["noise"].mean()
    if len(said):
        detail += f" {len(said) / len(rows):.0%} warn: {said.mode().min()}"
    if rows.select((pl.col("empty") & ~warned).any()).item():
        return replace(cell, verdict="wrong", detail=f"Limits of zero width. {detail}")
    if narrow:
        silent = (_interval(safe, draws)[1] < least).any()
        reason = assumption(name, design) if silent else None
        if silent and (_interval(safe, draws - counts["on_bound"].to_numpy())[1] >= least).all():
            reason = "It falls short only at estimates of 0 or 1, or chances too small to see."
        detail += f" {reason or ''}".rstrip()
        verdict = "assumed away" if reason else "wrong" if silent else "warned"
    elif wide and is_thin(name, design, subjects):
        drawn = _draws(cell, design, range(FEWEST_DRAWS), replace(design, effect=2.0))[0]
        doubled = pl.concat(drawn).filter(pl.col("label").str.contains(r"arm\[B\]|site\[c\]"))
        power = doubled.group_by("label").agg(power=1 - pl.mean("covers"))["power"]
        detail += f" Power {power.min():.0%} to {power.max():.0%} against twice the rates."
        verdict = "cautious"
    elif wide or (noise > RARELY and (hits / draws > least).all()):
        verdict = "wrong"
    else:
        verdict = "warned" if len(said) > RARELY * len(rows) else "right"
    return replace(cell, verdict=verdict, detail=detail)
