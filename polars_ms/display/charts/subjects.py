"""Checked stays for a chart: their states in order of flow, and a panel for each group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from polars_ms.display.keys import Columns, distinct_labels, printable
from polars_ms.display.order import flow_order
from polars_ms.display.style import Style
from polars_ms.limits import require_few
from polars_ms.stays.columns import Roles
from polars_ms.stays.prepare import Stays, prepare

MAX_PANELS = 100


@dataclass(frozen=True, eq=False)
class ChartStays:
    stays: Stays
    states: Sequence[str]  # In the order in which to show them.
    headings: Sequence[str]  # Of each group, by its number.
    panels: Sequence[str]  # The same, in the order in which to show them.

    @classmethod
    def of(cls, selected: pl.DataFrame, roles: Roles, style: Style) -> Self:
        stays = prepare(selected, roles)
        require_few(len(stays.groups), MAX_PANELS, "panels", "Filter the groups first.")
        names = stays.graph.names
        moves = stays.rows.group_by("state", "to").len().rows()
        states = flow_order((names[a], names[b] if b >= 0 else None, n) for a, b, n in moves)
        by = [printable(stays.groups[key].alias(item.name)) for key, item in roles.by.items()]
        groups = distinct_labels(list(zip(*by, strict=True))) if by else [""]
        style.require_known([*states, *groups, "censored", "not yet entered"])
        heading = Columns(by, [], pl.DataFrame()).heading
        panels = [*map(heading, style.arranged(groups))]
        return cls(stays, style.arranged(states), [*map(heading, groups)], panels)

    def spare_label(self, label: str) -> str:
        """For what is no state, even if a state has that name."""
        while label in self.states:
            label = f"({label})"
        return label


def with_greys(style: Style, greys: dict[str, str]) -> Style:
    return replace(style, colours={**greys, **style.colours})
