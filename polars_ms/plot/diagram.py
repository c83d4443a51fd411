"""The states on a circle, with an arrow and a count for each transition."""

import cmath
import math

import altair as alt
import polars as pl

from polars_ms.plot.data import inline, key_columns, label

_NODE = 34  # The radius of a state, in pixels.
_LANE = 6  # How far an arrow is moved aside, so that a return does not hide it.


def _places(counts: pl.DataFrame) -> tuple[dict[str, complex], float]:
    """Each state's point, and the circle's radius. Sources come first and sinks last."""
    flows = pl.concat(
        [
            counts.select(state="from_state", net="n"),
            counts.select(state="to_state", net=-pl.col("n")),
        ]
    )
    totals = flows.drop_nulls().group_by("state").agg(pl.sum("net"))
    names = totals.sort("net", "state", descending=[True, False])["state"]
    radius = max(130, 0.55 * _NODE * len(names))
    turn = 2 * math.pi / max(len(names), 1)
    return {name: cmath.rect(radius, math.pi - k * turn) for k, name in enumerate(names)}, radius


def _arrow(source: complex, target: complex) -> dict[str, float]:
    along = (target - source) / abs(target - source)
    aside = along * 1j * _LANE
    tail, head = source + along * _NODE + aside, target - along * (_NODE + 6) + aside
    text = tail + 0.62 * (head - tail) + 2.6 * aside
    points = {"x": tail.real, "y": tail.imag, "x2": head.real, "y2": head.imag}
    return points | {
        "tx": text.real,
        "ty": text.imag,
        "angle": (90 - math.degrees(cmath.phase(along))) % 360,
    }


def diagram(result: pl.DataFrame) -> alt.FacetChart:
    counts = result.select(
        pl.col("from_state", "to_state").cast(pl.String),
        pl.col("n").cast(pl.Int64),
        panel=label(key_columns(result)[0]),
    )
    places, radius = _places(counts)
    marks = []
    for (panel,), part in counts.group_by("panel", maintain_order=True):
        censored = dict(part.filter(pl.col("to_state").is_null()).select("from_state", "n").rows())
        for name, point in places.items():
            note = f"{censored[name]:,} censored" if name in censored else ""
            marks.append(
                {
                    "panel": panel,
                    "kind": "state",
                    "x": point.real,
                    "y": point.imag,
                    "text": name,
                    "note": note,
                }
            )
        for source, target, n, _ in (
            part.drop_nulls().filter(pl.col("from_state") != pl.col("to_state")).rows()
        ):
            marks.append(
                {
                    "panel": panel,
                    "kind": "move",
                    "text": f"{n:,}",
                    **_arrow(places[source], places[target]),
                }
            )
    reach = radius + 2 * _NODE
    scale = alt.Scale(domain=[-reach, reach], nice=False)

    def layer(kind: str, x: str = "x", y: str = "y") -> alt.Chart:
        chart: alt.Chart = alt.Chart().transform_filter(
            alt.FieldEqualPredicate(field="kind", equal=kind)
        )
        return chart.encode(
            x=alt.X(f"{x}:Q", scale=scale, axis=None), y=alt.Y(f"{y}:Q", scale=scale, axis=None)
        )

    chart = alt.layer(
        layer("move").mark_rule(color="#777").encode(x2="x2:Q", y2="y2:Q"),
        layer("move", "x2", "y2")
        .mark_point(shape="triangle", filled=True, color="#555", size=90, opacity=1)
        .encode(angle=alt.Angle("angle:Q", scale=None)),
        layer("state").mark_circle(size=4 * _NODE**2, color="#dbe7f3", opacity=1),
        layer("state").mark_text(fontWeight="bold", limit=4 * _NODE).encode(text="text:N"),
        layer("state").mark_text(dy=13, fontSize=9, color="#555").encode(text="note:N"),
        layer("move", "tx", "ty").mark_text().encode(text="text:N"),
    ).properties(width=2 * reach, height=2 * reach)
    data = inline(pl.DataFrame(marks, infer_schema_length=None))
    faceted: alt.FacetChart = chart.facet(alt.Facet("panel:N", title=None), data=data, columns=2)
    return faceted.configure_view(stroke=None)
