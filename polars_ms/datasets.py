"""Small real data sets. Their sources and licences are in the README beside the files."""

from pathlib import Path

import polars as pl

from polars_ms.namespace import ms

__all__ = ["bmt", "myeloid", "sir_cont"]


def _read(name: str) -> pl.DataFrame:
    package = Path(__file__).parent
    # A wheel has the files inside the package, and a checkout has them beside it.
    folder = package / "data" if (package / "data").is_dir() else package.parent / "datasets"
    return pl.read_csv(folder / f"{name}.csv", infer_schema_length=None, glob=False)


def _levels(column: str, names: list[str], first: int = 0) -> pl.Expr:
    return pl.col(column).replace_strict(dict(enumerate(names, first)), return_dtype=pl.Enum(names))


def bmt() -> pl.DataFrame:
    """137 bone marrow transplants as 342 stays, in days (Klein and Moeschberger 1997).

    The states are those of Lorenz and Datta (2015, Figure 4).

    Examples
    --------
    >>> polars_ms.datasets.bmt().select("from_state", "to_state", "stop", "disease").row(0)
    ('transplant', 'platelets', 13, 'ALL')
    """

    def seen(time: str, status: str) -> pl.Expr:
        return pl.when((pl.col(status) == 1) & (pl.col(time) < pl.col("t2"))).then(time)

    acute, platelets = seen("ta", "da"), seen("tp", "dp")
    events = {
        "aGVHD": pl.when((acute > platelets).fill_null(False).not_()).then(acute),
        "platelets": pl.when((acute <= platelets).fill_null(False).not_()).then(platelets),
        "aGVHD then platelets": pl.when(acute <= platelets).then(platelets),
        "platelets then aGVHD": pl.when(acute > platelets).then(acute),
        "cGVHD": seen("tc", "dc"),
    }
    wide = _read("bmt").select(
        "t2",
        "d3",
        **events,
        id=pl.int_range(1, pl.len() + 1),
        disease=_levels("group", ["ALL", "AML low", "AML high"], 1),
        age="z1",
        donor_age="z2",
        sex=_levels("z3", ["female", "male"]),
        donor_sex=_levels("z4", ["female", "male"]),
        cmv=pl.col("z5") == 1,
        donor_cmv=pl.col("z6") == 1,
        days_to_transplant="z7",
        fab=pl.col("z8") == 1,
        hospital=_levels("z9", ["Ohio State", "Alfred", "St. Vincent", "Hahnemann"], 1),
        methotrexate=pl.col("z10") == 1,
    )
    return ms(wide).from_wide(
        initial="transplant",
        states={**{name: name for name in events}, "relapse or death": ("t2", "d3")},
        absorbing="relapse or death",
    )


def sir_cont() -> pl.DataFrame:
    """747 intensive care patients on and off ventilation, as stays in days (the SIR-3 study).

    Examples
    --------
    >>> polars_ms.datasets.sir_cont().select("from_state", "to_state", "start", "stop").row(2)
    ('ventilation', 'no ventilation', 0.0, 33.0)
    """
    names = {"0": "no ventilation", "1": "ventilation", "2": "end of stay"}
    named = _read("sir_cont").with_columns(pl.col("from", "to").cast(pl.String).replace(names))
    return ms(named).from_stays(censored="cens")


def myeloid() -> pl.DataFrame:
    """646 patients modelled on a leukaemia trial, one row each, as in R's survival.

    Examples
    --------
    >>> polars_ms.datasets.myeloid().columns
    ['id', 'trt', 'sex', 'futime', 'death', 'txtime', 'crtime', 'rltime']
    """
    return _read("myeloid")
