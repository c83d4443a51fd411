"""The file of a fitted model. docs/saved-models.md describes it, and must agree with this.

It is a zip archive, stored without compression: `model.json`, and for each array a member of raw
numbers. Nothing in it is code. Every release must go on reading every earlier version.
"""

import io
import json
import math
import os
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polars_ms.errors import DataError, listed, quoted
from polars_ms.estimators.cox.fitted import Fitted, ProportionalityRow, SetLikelihood
from polars_ms.estimators.cox.inputs import Input
from polars_ms.estimators.cox.layout import MAX_COEFFICIENTS, Edge, Layout
from polars_ms.estimators.cox.results import Estimates
from polars_ms.kernels.core.arrays import Floats
from polars_ms.kernels.cox.prediction.baseline import Baseline
from polars_ms.kernels.regression.solver import Status
from polars_ms.stays.states import MAX_STATES
from polars_ms.stays.terms import Term

FORMAT, VERSION = "polars_ms.CoxModel", 2
_HEADER = "model.json"
_WHOLE = ("status", "stratum", "at_risk", "events")
_DAMAGE = (
    *(zipfile.BadZipFile, EOFError, OSError, NotImplementedError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError, OverflowError),
)


def _dtype(member: str) -> str:
    return "<i8" if member.rpartition("/")[2] in _WHOLE else "<f8"


def encode(fit: Fitted) -> bytes:
    layout = fit.layout
    header = {
        "format": FORMAT,
        "version": VERSION,
        "clock": fit.clock,
        "ties": fit.ties,
        "confidence_level": fit.level,
        "needs": [],
        "penalty": fit.penalty,
        "variance": fit.variance,
        "dependent": fit.dependent,
        "adjusted": fit.adjusted,
        "subjects": fit.subjects,
        "states": layout.states,
        "transient": fit.transient,
        "initial": fit.initial,
        "origin": fit.origin,
        "tolerance": fit.tolerance,
        "covariates": [c._asdict() | {"levels": layout.levels[c.name]} for c in fit.covariates],
        "strata": [item._asdict() for item in fit.strata],
        "stratum_values": fit.stratum_values,
        "terms": [{"factors": [asdict(term)]} for term in layout.terms],
        "transitions": [
            {"from": e.source, "to": e.target, "terms": e.terms, "coefficients": e.places}
            for e in layout.edges
        ],
        "proportionality": [
            {"transition": edge, "term": term, "statistic": statistic, "df": df}
            for edge, term, statistic, df in fit.tests
        ],
        "likelihoods": [
            {"transitions": edges, "df": df, "value": value, "null_value": null}
            for edges, df, value, null in fit.likelihoods
        ],
        "has_rates": any(baseline.rate is not None for baseline in fit.baselines),
        "has_covariance": fit.covariance is not None,
        "has_spans": fit.spans is not None,
        "aged": fit.aged,
    }
    arrays = {name: getattr(fit, name) for name in ("covariance", "last_seen", "longest", "spans")}
    arrays |= {"coefficients": fit.estimates.coefficients, "status": fit.estimates.status}
    if fit.covariance is not None:
        arrays |= {
            "variance": fit.estimates.variance,
            "degrees": np.nan_to_num(fit.estimates.degrees, posinf=0),
        }
    for number, baseline in enumerate(fit.baselines):
        arrays |= {f"{number}/{f.name}": getattr(baseline, f.name) for f in fields(baseline)}
    members: dict[str, Any] = {_HEADER: json.dumps(header, indent=1, allow_nan=False).encode()}
    members |= {
        name: np.ascontiguousarray(array, _dtype(name)).reshape(-1).view(np.uint8).data
        for name, array in arrays.items()
        if array is not None
    }
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():  # Without a date, one fit gives one file.
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def _require(holds: object) -> None:
    if not holds:
        raise ValueError


class _Archive:
    def __init__(self, content: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(content))
        # So that nothing can unpack to more than the file holds.
        members = self._zip.infolist()
        _require(all(member.compress_type == zipfile.ZIP_STORED for member in members))
        _require(sum(member.file_size for member in members) <= len(content))

    def header(self) -> Any:
        return json.loads(self._zip.read(_HEADER))

    def array(self, name: str, *shape: int) -> NDArray[Any]:
        values = np.frombuffer(self._zip.read(name), _dtype(name)).reshape(shape)
        # A stratum or state that nobody is seen in is followed until minus infinity.
        _require(
            (values < np.inf if name in ("last_seen", "longest") else np.isfinite(values)).all()
        )
        return values.astype(values.dtype.newbyteorder("="))


def decode(content: bytes, name: str = "The file") -> Fitted:
    try:
        archive = _Archive(content)
        header = archive.header()
        _require(header["format"] == FORMAT)
        if (version := _whole(header["version"], math.inf)) == 1:
            return _fitted(_migrated(header), archive)
        needs = [_text(feature) for feature in header["needs"]] if version <= VERSION else []
        if version <= VERSION and not needs:
            _require(version == VERSION)
            return _fitted(header, archive)
    except _DAMAGE:
        raise DataError(
            f"{name} is damaged, or is not a model that CoxModel.save() wrote. Copy it again from "
            "its source, or fit and save the model again."
        ) from None
    if needs:
        raise DataError(
            f"{name} uses {listed(needs)}, which this release lacks. Upgrade polars_ms."
        )
    raise DataError(
        f"{name} has format version {version}, and this release of polars_ms reads up to "
        f"{VERSION}. Upgrade polars_ms."
    )


def _whole(value: Any, below: float) -> int:
    _require(type(value) is int and 0 <= value < below)
    return int(value)


def _number(value: Any) -> float:
    _require(type(value) in (int, float) and math.isfinite(value))
    return float(value)


def _text(value: Any, *choices: str) -> Any:
    _require(isinstance(value, str) and (not choices or value in choices))
    value.encode()  # JSON can hold half of a surrogate pair, which is not text.
    return value


def _input(item: Mapping[str, Any]) -> Input:
    kind = _text(item["kind"], "number", "integer", "boolean", "text", "date", "duration")
    source = _text(item["source"], "column", "history", "computed", "replaced")
    return Input(_text(item["name"]), kind, source)


def _layout(header: Mapping[str, Any]) -> Layout:
    states = [_text(name) for name in header["states"]]
    levels = {
        item["name"]: None if item["levels"] is None else [_text(x) for x in item["levels"]]
        for item in header["covariates"]
    }
    terms = [Term(**factor) for (factor,) in (item["factors"] for item in header["terms"])]
    _require(all(term.unit in (None, "days") for term in terms))
    _require(all(term.level in (levels[term.covariate] or [None]) for term in terms))
    edges = [
        Edge(
            _whole(item["from"], len(states)),
            _whole(item["to"], len(states)),
            tuple(_whole(term, len(terms)) for term in item["terms"]),
            tuple(_whole(place, MAX_COEFFICIENTS) for place in item["coefficients"]),
        )
        for item in header["transitions"]
    ]
    pairs = [(edge.source, edge.target) for edge in edges]
    _require(len(set(states)) == len(states) <= MAX_STATES and pairs == sorted(set(pairs)))
    _require(all(len(edge.terms) == len(edge.places) for edge in edges))
    return Layout(states, levels, terms, edges)


def _baseline(
    archive: _Archive, number: int, n_terms: int, n_strata: int, *, rates: bool
) -> Baseline:
    size = len(archive.array(f"{number}/time", -1))
    shapes = {"centre": (n_terms,), "mean": (size, n_terms), "rate_mean": (size, n_terms)}
    found = Baseline(
        **{
            f.name: archive.array(f"{number}/{f.name}", *shapes.get(f.name, (size,)))
            for f in fields(Baseline)
            if rates or not f.name.startswith("rate")
        }
    )
    later_stratum = np.diff(found.stratum)
    _require(((later_stratum > 0) | ((later_stratum == 0) & (np.diff(found.time) > 0))).all())
    _require(((found.stratum >= 0) & (found.stratum < n_strata)).all())
    _require(all((x >= 0).all() for x in (found.hazard, found.variance, found.null_hazard)))
    _require(found.rate is None or (found.rate >= 0).all())
    return found


def _spans(archive: _Archive) -> NDArray[Any]:
    spans = archive.array("spans", -1, 3)
    _require((np.diff(spans[:, 0]) >= 0).all() and (spans[:, 1] <= spans[:, 2]).all())
    return spans


def _migrated(header: Mapping[str, Any]) -> dict[str, Any]:
    """A header of version 1, in the form of version 2."""
    return {
        "has_spans": False,
        "aged": [],
        **header,
        "terms": [{"factors": [term]} for term in header["terms"]],
        "variance": None,
        "dependent": bool(header["adjusted"]),
        "likelihoods": [],
        "has_rates": False,
    }


def _estimates(
    header: Mapping[str, Any], archive: _Archive, covariance: Floats | None, size: int
) -> Estimates:
    variance, degrees = np.full(size, np.nan), np.zeros(size)
    if covariance is not None and header["version"] == 1:
        variance = covariance.diagonal()
    elif covariance is not None:
        variance, degrees = archive.array("variance", size), archive.array("degrees", size)
    status = archive.array("status", size)
    _require(np.isin(status, list(Status)).all() and (degrees >= 0).all())
    return Estimates(
        archive.array("coefficients", size),
        status,
        variance,
        np.where(degrees > 0, degrees, np.inf),
    )


def _fitted(header: Mapping[str, Any], archive: _Archive) -> Fitted:
    layout, strata = _layout(header), [_input(item) for item in header["strata"]]
    n_states, size, initial = len(layout.states), layout.size, header["initial"]
    keys = [[x if x is None else _text(x) for x in own] for own in header["stratum_values"]]
    transient = [_whole(state, n_states) for state in header["transient"]]
    level, penalty, variance = (
        _number(header["confidence_level"]),
        header["penalty"],
        header["variance"],
    )
    covariance = archive.array("covariance", size, size) if header["has_covariance"] else None
    _require(keys and all(len(own) == len(strata) for own in keys) and 0 < level < 1)
    _require(all(edge.source in transient for edge in layout.edges))
    tests = [
        ProportionalityRow(
            _whole(item["transition"], len(layout.edges)),
            _text(item["term"]),
            None if item["statistic"] is None else _number(item["statistic"]),
            _whole(item["df"], size + 1),
        )
        for item in header["proportionality"]
    ]
    likelihoods = [
        SetLikelihood(
            [_whole(edge, len(layout.edges)) for edge in item["transitions"]],
            _whole(item["df"], size + 1),
            _number(item["value"]),
            _number(item["null_value"]),
        )
        for item in header["likelihoods"]
    ]
    return Fitted(
        clock=_text(header["clock"], "calendar", "waiting"),
        ties=_text(header["ties"], "efron", "breslow", "grouped"),
        level=level,
        penalty="firth" if penalty == "firth" else _number(penalty),
        variance=None if variance is None else _text(variance, "auto", "robust", "model"),
        adjusted=[_text(x, "weights", "cluster", "censoring") for x in header["adjusted"]],
        subjects=_whole(header["subjects"], math.inf),
        layout=layout,
        covariates=[_input(item) for item in header["covariates"]],
        strata=strata,
        stratum_values=keys,
        estimates=_estimates(header, archive, covariance, size),
        covariance=covariance,
        baselines=[
            _baseline(archive, number, len(edge.terms), len(keys), rates=header["has_rates"])
            for number, edge in enumerate(layout.edges)
        ],
        tests=tests,
        dependent=bool(header["dependent"]),
        likelihoods=likelihoods,
        transient=transient,
        initial=None if initial is None else _whole(initial, n_states),
        origin=_number(header["origin"]),
        last_seen=archive.array("last_seen", len(keys)),
        longest=archive.array("longest", len(keys), n_states),
        tolerance=_number(header["tolerance"]),
        spans=_spans(archive) if header["has_spans"] else None,
        aged=[_whole(state, n_states) for state in header["aged"]],
    )


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's path, not {type(path).__name__}.")
    return Path(path).expanduser()


def save(fit: Fitted, path: object) -> None:
    """A reader sees the old file or the new one, whenever this is interrupted."""
    for item in (*fit.covariates, *fit.strata):
        if item.source == "replaced":
            raise ValueError(
                f"{quoted(item.name)} is an expression under the name of a column. A file holds no "
                "expressions, so the two would be confused. Name it with .alias(), and fit again."
            )
    target = _path(path).resolve()  # A link stays a link.
    if target.exists() and not target.is_file():
        raise ValueError(f"{quoted(str(path))} is not a file. Give the path of one.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {quoted(str(target.parent))}. Create it first."
        )
    decode(content := encode(fit), "This model")  # Write nothing that would not open.
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: object) -> Fitted:
    source, name = _path(path), quoted(str(path))
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {name}. Give the path of a saved model.")
    with source.open("rb") as file:  # A large file of another kind is not read to its end.
        content = start + file.read() if (start := file.read(2)) == b"PK" else start
    return decode(content, f"The file {name}")
