"""The cells of a comparison: each `by` group, stratum and arm together is one group."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import polars as pl

from polars_ms.argument_types import Column, Columns
from polars_ms.engine.jobs import Groups, require_few_jobs
from polars_ms.engine.study import Study
from polars_ms.errors import DataError, counted, listed, quoted, suggestion
from polars_ms.inference.clusters import nested
from polars_ms.kernels.core.arrays import Ints, number_keys
from polars_ms.kernels.core.histories import Histories
from polars_ms.limits import MAX_STRATA, require_few
from polars_ms.options import Options
from polars_ms.stays.columns import Field, Roles, find_field, find_fields, find_roles
from polars_ms.stays.groups import number_groups
from polars_ms.stays.labels import composed, warn_of_labels
from polars_ms.stays.states import state_name

MAX_ARMS = 100


def require_one_grouping(group: Column | None, visit_group: Column | None) -> None:
    if (group is None) == (visit_group is None):
        raise ValueError(
            "Give group= to compare subjects, or visit_group= to compare visits, but not both."
        )


def comparison_roles(
    frame: pl.LazyFrame,
    group: Column | None,
    strata: Columns | None,
    options: Options,
    visit_group: Column | None = None,
    covariates: Iterable[Field] = (),
) -> Roles:
    cells = find_fields(frame, strata, "strata")
    if visit_group is None:
        return find_roles(frame, options, [*cells, find_field(frame, group, "group")], covariates)
    arms = find_field(frame, visit_group, "visit_group")
    return replace(find_roles(frame, options, cells), visit_group=arms)


@dataclass(frozen=True, eq=False)
class ArmCells:
    stratum: Ints  # (cells,) Counted from 0 in each `by` group.
    arm: Ints  # (cells,)
    n_arms: int

    def pools(self, histories: Histories) -> Ints:
        """(units,): resampling is within cells, or as close to that as the clusters allow."""
        pool = np.zeros(histories.n_units, np.intp)
        for codes in (self.stratum, self.arm):
            if nested(histories, codes):
                pool = pool * (int(codes.max()) + 1) + codes[histories.unit_group]
        return number_keys(pool)[1]


class Comparison:
    """With `visit_levels`, the arms are groups of visits, and each stratum is one cell."""

    def __init__(self, study: Study, visit_levels: pl.Series | None = None) -> None:
        keys, roles = study.stays.groups, study.stays.roles
        for name, item in roles.cells.items():
            warn_of_labels(keys[name], item)
        if visit_levels is None:
            *self._strata, arm_key = roles.cells
            arm, levels = number_groups(keys, [arm_key])
            self.field, self.levels = roles.cells[arm_key], levels.to_series()
        else:
            assert roles.visit_group is not None
            self._strata, arm_key, arm = list(roles.cells), "", number_groups(keys, [])[0]
            self.field, self.levels = roles.visit_group, visit_levels
        if not 2 <= len(self.levels) <= MAX_ARMS:
            raise DataError(
                f"The {self.field} has {counted(len(self.levels), 'level')} "
                f"({listed(self.levels)}). A test compares from 2 to {MAX_ARMS} groups. Check any "
                "filter before it, or choose another column."
            )
        by, by_keys = number_groups(keys, list(roles.by))
        self.groups = Groups(by_keys, roles.by)
        self.strata = Groups(keys, {k: f for k, f in roles.keys.items() if k != arm_key})
        self._arm = arm.to_numpy().astype(np.intp)
        self._stratum = (
            number_groups(keys, [*roles.by, *self._strata])[0].to_numpy().astype(np.intp)
        )
        remedy = "Pool small strata, or for matched sets, give cluster= in place of strata=."
        require_few(int(self._stratum.max()) + 1, MAX_STRATA, "strata in all", remedy)
        require_few_jobs(len(by_keys), study.options)
        bounds = np.searchsorted(by.to_numpy(), np.arange(len(by_keys) + 1)).tolist()
        self.runs = [slice(*ends) for ends in pairwise(bounds)]  # The cells of each `by` group.

    def cells(self, run: slice) -> ArmCells:
        return ArmCells(
            self._stratum[run] - self._stratum[run.start], self._arm[run], len(self.levels)
        )

    def level(
        self, reference: object, argument: str = "reference", also: Iterable[str] = ()
    ) -> int:
        """The place of the reference among the levels. `also` are the argument's other choices."""
        if reference is None:
            return 0
        for place, level in enumerate(self.levels):
            plain = all(isinstance(value, str | int | float) for value in (level, reference))
            if level == reference or (
                plain and len({composed(state_name(x)) for x in (level, reference)}) == 1
            ):
                return place
        names = [str(x).lower() if isinstance(x, bool) else str(x) for x in self.levels]
        raise DataError(
            f"{argument}={quoted(reference)} is not a level of the {self.field}. "
            f"{suggestion(reference, [*also, *names])}"
        )
