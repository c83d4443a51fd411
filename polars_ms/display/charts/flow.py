"""The flow between states across chosen times: a column for each time, and ribbons between."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

import altair as alt
import polars as pl

from polars_ms.display import Chart
from polars_ms.display.charts import parts
from polars_ms.display.charts.parts import Key, Row, layer
from polars_ms.display.charts.subjects import ChartStays, with_greys
from polars_ms.display.style import Style
from polars_ms.limits import require_few
from polars_ms.stays.ordering import IS_LAST
from polars_ms.stays.prepare import Stays

MAX_RIBBONS = 5000
_LOST, _AWAITED = -1, -2
_HALF = 0.06  # Of a column's width, where columns are 1 apart.
_GAPS = 0.14  # The share of the height that is left between states.
Moves = Counter[tuple[str, str]]


def _held(stays: Stays, time: float) -> pl.Series:
    """Each subject's state. One who is censored at this very time is still seen in it."""
    start, stop, to = pl.col("start"), pl.col("stop"), pl.col("to")
    early, late = time - stays.rounding.tolerance, time + stays.rounding.tolerance
    current = ((start <= late) | pl.col("first")) & ((stop > late) | IS_LAST)
    state = (
        pl.when(start > late)
        .then(_AWAITED)
        .when((stop <= late) & (to >= 0))
        .then(to)
        .when(stop < early)
        .then(_LOST)
        .otherwise("state")
    )
    return stays.rows.select(state.filter(current)).to_series()


def _default_times(stays: Stays) -> list[float]:
    """Round times, until nine in ten histories have ended."""
    first = min(stays.origins)
    last = stays.rows.select(pl.col("stop").filter(IS_LAST).quantile(0.9, "higher")).item()
    ticks = parts.round_ticks(first, last, 6) if last > first else [first, first + 1]
    return ticks if len(ticks) > 1 else [first, last]


def _panel(steps: Sequence[Moves], labels: Sequence[str], height: float) -> Iterator[Row]:
    """Heights are shares of the panel, from the top."""
    sizes: list[Counter[str]] = [Counter() for _ in range(len(steps) + 1)]
    for k, moves in enumerate(steps):
        for (source, target), n in moves.items():
            sizes[k][source] += n * (k == 0)
            sizes[k + 1][target] += n
    unit = (1 - _GAPS) / sizes[0].total()
    gap, tops = _GAPS / max(max(len(+size) for size in sizes) - 1, 1), []
    for k, size in enumerate(sizes):
        top, written = (_GAPS - gap * (len(+size) - 1)) / 2, -1.0
        tops.append(dict.fromkeys(labels, 0.0))
        for label in (label for label in labels if size[label]):
            tops[k][label], bottom = top, top + unit * size[label]
            box = {"x": k - _HALF, "x2": k + _HALF, "y": top, "y2": bottom, "n": size[label]}
            yield {"part": "state", "colour": label, **box}
            if (middle := (top + bottom) / 2) - written >= 10 / height:
                yield {"part": "count", "x": k + _HALF, "y": middle, "text": f"{size[label]:,}"}
                written = middle
            top = bottom + gap
    for k, moves in enumerate(steps):
        leaving, arriving = dict(tops[k]), dict(tops[k + 1])
        ordered = sorted(moves, key=lambda move: [*map(labels.index, move)])
        for number, (source, target) in enumerate(ordered):
            n = moves[source, target]
            ribbon = {"part": "move", "ribbon": f"{k} {number}", "colour": source, "n": n}
            ys = (leaving[source],) * 2 + (arriving[target],) * 2
            for along, y in zip((_HALF, 0.4, 0.6, 1 - _HALF), ys, strict=True):
                yield ribbon | {"target": target, "x": k + along, "y": y, "y2": y + unit * n}
            leaving[source] += unit * n
            arriving[target] += unit * n


def flow(subjects: ChartStays, times: Sequence[float] | None, style: Style) -> Chart:
    stays = subjects.stays
    times = times or _default_times(stays)
    lost, awaited = map(subjects.spare_label, ("censored", "not yet entered"))
    names = dict(enumerate(stays.graph.names)) | {_LOST: lost, _AWAITED: awaited}
    group = stays.rows.filter("first")["group"]
    steps: list[list[Moves]] = [[Counter() for _ in times[1:]] for _ in subjects.headings]
    for k, (before, after) in enumerate(pairwise(_held(stays, time) for time in times)):
        pairs = pl.DataFrame({"group": group, "source": before, "target": after})
        for g, source, target, n in pairs.group_by(pairs.columns).len().rows():
            steps[g][k][names[source], names[target]] = n
    every = [move for panel in steps for moves in panel for move in moves]
    require_few(len(every), MAX_RIBBONS, "ribbons", "Ask for fewer times=, or merge states.")
    seen = {label for move in every for label in move}
    labels = [*subjects.states, *(label for label in (lost, awaited) if label in seen)]
    alone = len(subjects.panels) == 1
    width = style.width or max((130 if alone else 90) * len(times[1:]), 300)
    height = style.height or (320 if alone else 260)
    rows = [
        row | {"panel": heading}
        for heading, panel in zip(subjects.headings, steps, strict=True)
        for row in _panel(panel, [awaited, *labels[: len(subjects.states)], lost], height)
    ]
    written = ",".join(f"'{time:,.12g}'" for time in times)
    x = alt.X(
        "x:Q",
        title=parts.axis_title(style.x_title, "Time", width),
        scale=alt.Scale(domain=[-_HALF, len(times) - 1 + _HALF], nice=False, zero=False),
        axis=alt.Axis(
            values=list(range(len(times))),
            labelExpr=f"[{written}][datum.value]",
            labelFlush=False,
            grid=False,
            domain=False,
        ),
    )
    y = alt.Y(
        "y:Q",
        title=parts.axis_title(style.y_title, "Number of subjects", height),
        scale=alt.Scale(domain=[1.01, 0], nice=False),
        axis=alt.Axis(labels=False, ticks=False, grid=False, domain=False, titlePadding=8),
    )
    key = Key(labels, with_greys(style, {lost: "#AAAAAA", awaited: "#DDDDDD"}), "state", offset=44)
    place = {"x": x, "y": y, "y2": "y2:Q", "color": key.colour(symbolType="square")}
    layers = [
        layer("move")
        .mark_area(interpolate="basis", opacity=0.3, aria=False)
        .encode(detail="ribbon:N", **place)
        .encode(tooltip=parts.tips(colour="From", target="To", n="Subjects")),
        layer("state")
        .mark_rect(aria=False)
        .encode(x2="x2:Q", tooltip=parts.tips(colour="State", n="Subjects"), **place),
        layer("count")
        .mark_text(align="left", dx=3, fontSize=10, color=parts.INK, aria=False)
        .encode(x=x, y=y, text="text:N"),
    ]
    return parts.assemble(layers, rows, style, (width, height), subjects.panels, across=2)
