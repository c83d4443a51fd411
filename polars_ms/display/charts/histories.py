"""One bar a subject, coloured by the state held, with a mark for how it ends."""

from itertools import cycle

import altair as alt
import polars as pl

from polars_ms.display import Chart
from polars_ms.display.charts import parts
from polars_ms.display.charts.parts import Key, Row, layer
from polars_ms.display.charts.subjects import ChartStays, with_greys
from polars_ms.display.keys import printable, text
from polars_ms.display.style import Style
from polars_ms.limits import require_few
from polars_ms.stays.ordering import IS_LAST

MAX_STAYS = 20_000
_NAMED = 60  # More bars than this leave no room for ids.
_ENDINGS = ("circle", "cross", "diamond", "triangle-up", "triangle-down")


def _chosen(rows: pl.DataFrame, n: int) -> pl.DataFrame:
    """`subject, place` of `n` in each group, evenly spaced from the longest history to the
    shortest. So they stand for the group, whatever the order of the rows."""
    lengths = rows.filter("first").select("group", "id", "subject", "start")
    lengths = lengths.with_columns(length=rows.filter(IS_LAST)["stop"] - pl.col("start"))
    ranked = lengths.sort("group", "length", "id", descending=[False, True, False])
    rank, size = pl.int_range(pl.len()).over("group"), pl.len().over("group").cast(pl.Int64)
    # The middle one of each of n equal runs: where this number steps up.
    step = (2 * n * (rank + 1) + size - 1) // (2 * size) > (2 * n * rank + size - 1) // (2 * size)
    return ranked.filter(step | (size <= n)).select("subject", place=rank)


def histories(subjects: ChartStays, n: int, style: Style) -> Chart:
    names, censored = subjects.stays.graph.names, subjects.spare_label("censored")
    every = subjects.stays.rows.with_columns(subject=pl.col("first").cum_sum(), last=IS_LAST)
    chosen = _chosen(every, n)
    shown = every.join(chosen, "subject", maintain_order="left")
    require_few(len(shown), MAX_STAYS, "stays to draw", "Lower n, or merge states.")
    low, high = min(shown["start"]), max(shown["stop"])
    low, high = (low, max(high, low + 1e-9)) if style.x_ticks is None else _ends(style)
    bars = max(shown["place"]) + 1
    rows: list[Row] = []
    for stay in shown.with_columns(printable(shown["id"])).iter_rows(named=True):
        common = {"panel": subjects.headings[stay["group"]], "subject": text(stay["id"])}
        common |= {"y": stay["place"], "start": stay["start"], "stop": stay["stop"]}
        if stay["first"] and bars <= _NAMED:
            rows.append(common | {"part": "id"})
        if stay["stop"] >= low and stay["start"] <= high:
            ends = {"x": max(stay["start"], low), "x2": min(stay["stop"], high)}
            sides = {"y": stay["place"] - 0.36, "y2": stay["place"] + 0.36}
            rows.append(common | ends | sides | {"part": "stay", "colour": names[stay["state"]]})
        if stay["last"] and low <= stay["stop"] <= high:
            ending = names[stay["to"]] if stay["to"] >= 0 else censored
            rows.append(common | {"part": "end", "x": stay["stop"], "colour": ending})

    alone = len(subjects.panels) == 1
    width = style.width or (480 if alone else 300)
    height = style.height or max(min(12 * bars, 720), 40)
    ticks = style.x_ticks or parts.round_ticks(low, high, 7)
    x = alt.X(
        "x:Q",
        title=parts.axis_title(style.x_title, "Time", width),
        scale=alt.Scale(domain=[low, high], nice=False),
        axis=parts.tick_axis(ticks),
    )
    widest = max((len(row["subject"]) for row in rows if row["part"] == "id"), default=0)
    bare = {"labels": False, "ticks": False, "grid": False, "domain": False}
    y = alt.Y(
        "y:Q",
        title=parts.axis_title(style.y_title, "Subject", max(height, 120)),
        scale=alt.Scale(domain=[bars - 0.2, -0.8], nice=False),
        axis=alt.Axis(**bare, titlePadding=min(widest * 5.4, 120) + 10),  # type: ignore[arg-type]
    )
    absorbing = [names[state] for state in subjects.stays.graph.absorbing]
    endings = dict(zip((s for s in subjects.states if s in absorbing), cycle(_ENDINGS)))
    labels = [*subjects.states] + [censored] * any(row.get("colour") == censored for row in rows)
    key = Key(labels, with_greys(style, {censored: "#777777"}), "state", offset=28)
    shapes = {censored: "triangle-right", **endings}
    pens = key.points([shapes.get(label, "square") for label in labels])
    size = max(min(height / bars, 10), 3)
    layers = [
        layer("stay")
        .mark_rect(aria=False, minBandSize=1)
        .encode(x=x, x2="x2:Q", y=y, y2="y2:Q", color=pens["color"])
        .encode(tooltip=parts.tips(subject="Subject", colour="State", start="From", stop="To")),
        layer("end")
        .mark_point(filled=True, opacity=1, size=0.7 * size**2, xOffset=size * 0.6, aria=False)
        .encode(x=x, y=y, **pens)
        .encode(tooltip=parts.tips(subject="Subject", colour="Ending", stop="At")),
        layer("id")
        .mark_text(align="right", dx=-5, fontSize=9, limit=120, color=parts.INK, aria=False)
        .encode(x=alt.value(0), y=y, text="subject:N"),
    ]
    everyone = every["subject"][-1]
    note = f"{len(chosen):,} of {everyone:,} subjects" if len(chosen) < everyone else None
    return parts.assemble(layers, rows, style, (width, height), subjects.panels, note=note)


def _ends(style: Style) -> tuple[float, float]:
    assert style.x_ticks is not None
    return style.x_ticks[0], style.x_ticks[-1]
