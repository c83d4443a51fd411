"""reference/model_v*.cox were saved by the first release of each format, and saved_answers.json has
what that release answered. Never replace them."""

import io
import json
import os
import pickle
import zipfile

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import ROOT, close, quiet, refused, silent_on, warned

import polars_ms
from polars_ms import DataError

pytestmark = quiet
SAVED, SAVED_2 = (ROOT / f"tests/reference/model_v{version}.cox" for version in (1, 2))
ANSWERS = json.loads((ROOT / "tests/reference/saved_answers.json").read_text())
NEW = pl.DataFrame({"id": [1, 2], "age": [70, 40], "sex": ["F", "M"], "site": [0, 2]})
SIR = polars_ms.datasets.sir_cont().with_columns(site=pl.col("id") % 3)


def tables(model):
    where = {"given": "ventilation", "s": 3, "waited": 2}
    return [
        model.hazard_ratios(),
        model.baseline(),
        model.proportionality(),
        model.predict(NEW, times=[7, 14], variance="model", **where),
        model.census(NEW, times=7, **where),
        model.score(SIR.head(99), times=5),
    ]


def rewritten(change, compression=zipfile.ZIP_STORED, source=SAVED):
    with zipfile.ZipFile(source) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members.pop("model.json"))
    change(header, members)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", compression) as archive:
        for name, content in {"model.json": json.dumps(header), **members}.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def answers(model):
    """The last rows of each table."""
    return [table.tail(6).select(pl.col(pl.Float64)).rows() for table in tables(model)]


@pytest.mark.parametrize("saved", [SAVED, SAVED_2], ids=["1", "2"])
def test_a_file_of_each_version_keeps_its_answers_also_when_saved_again(saved, tmp_path):
    polars_ms.load(saved).save(tmp_path / "again")
    for path in (saved, tmp_path / "again"):
        for found, expected in zip(answers(polars_ms.load(path)), ANSWERS[saved.name], strict=True):
            close(found, expected, 1e-9)


def test_a_file_of_version_1_says_when_to_fit_it_again(tmp_path):
    where = {"times": 7, "given": "ventilation"}
    with warned("format 1.*many times tie.*Fit it again"):
        polars_ms.load(SAVED).predict(NEW, **where)
    with silent_on("Fit it again"):
        polars_ms.load(SAVED_2).predict(NEW, **where)
    status = (4).to_bytes(8, "little") + bytes(56)
    (tmp_path / "a").write_bytes(rewritten(lambda _, members: members.update(status=status)))
    with warned("pooled a level without events.*Fit it again"):
        assert polars_ms.load(tmp_path / "a").hazard_ratios()["estimate"].null_count() == 1


@pytest.mark.parametrize(
    "options",
    [
        {"clock": "waiting", "strata": pl.col("site") > 0},
        {"cluster": "site"},
        {"ties": "grouped"},
        {"penalty": "firth", "ties": "breslow"},
    ],
)
def test_a_saved_model_gives_the_same_answers(options, tmp_path):
    options = {k: v.alias("far") if isinstance(v, pl.Expr) else v for k, v in options.items()}
    model = SIR.ms.cox(["age", "sex"], **options)
    model.save(tmp_path / "a.cox")
    loaded, new = polars_ms.load(str(tmp_path / "a.cox")), NEW.with_columns(far=pl.col("site") > 0)
    assert_frame_equal(loaded.baseline(), model.baseline(), check_exact=True)
    assert_frame_equal(loaded.hazard_ratios(), SIR.ms.hazard_ratios(["age", "sex"], **options))
    where = {"times": 9, "given": "ventilation", "variance": "model"}
    for other in (loaded, pickle.loads(pickle.dumps(model))):
        assert_frame_equal(
            other.predict(new, **where), model.predict(NEW, **where), check_exact=True
        )
    assert os.listdir(tmp_path) == ["a.cox"]


def test_odd_names_and_null_strata_survive(tmp_path):
    odd = SIR.select(
        pl.exclude("sex", "age"),
        pl.col("sex").replace("F", 'é"\n]').alias("^s$"),
        day=pl.when(pl.col("site") > 0).then(pl.date(2020, 1, "site")),
    )
    model = odd.ms.cox("^s$", strata="day")
    model.save(tmp_path / "a")
    new = odd.unique("id", keep="first").head(9)
    found = polars_ms.load(tmp_path / "a").predict(new, times=3, given="ventilation")
    close(found["estimate"], model.predict(new, times=3, given="ventilation")["estimate"], 0)


def test_an_expression_under_the_name_of_its_column_cannot_be_saved(tmp_path):
    with refused("Name it with .alias", ValueError):
        SIR.ms.cox(pl.col("age") / 10).save(tmp_path / "a")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    model, path = polars_ms.load(SAVED), tmp_path / "a.cox"
    path.write_text("old")

    def full(_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patched:
        patched.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="No space"):
            model.save(path)
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["a.cox"])
    model.save(path)
    assert polars_ms.load(path).states == model.states


def test_bad_paths_are_named(tmp_path):
    model = polars_ms.load(SAVED)
    with refused("no folder", FileNotFoundError):
        model.save(tmp_path / "none" / "a")
    with refused("not a file", ValueError):
        model.save(tmp_path)
    with refused("no file", FileNotFoundError):
        polars_ms.load(tmp_path / "a")
    with refused("path must be", TypeError):
        polars_ms.load(3)


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    (tmp_path / "a").write_bytes(rewritten(lambda header, _: header.update(version=3, states=None)))
    with refused("format version 3.*Upgrade"):
        polars_ms.load(tmp_path / "a")
    later = rewritten(
        lambda header, _: header.update(needs=["splines"], terms=None), source=SAVED_2
    )
    (tmp_path / "a").write_bytes(later)
    with refused("uses 'splines', which this release lacks. Upgrade"):
        polars_ms.load(tmp_path / "a")


@pytest.mark.parametrize(
    "content",
    [
        lambda: b"",
        lambda: pickle.dumps({"format": "polars_ms.CoxModel"}),
        lambda: SAVED.read_bytes()[:-30],
        lambda: rewritten(lambda *_: None, zipfile.ZIP_DEFLATED),
        lambda: rewritten(lambda header, _: header.update(format="other")),
        lambda: rewritten(lambda header, _: header.update(initial=9)),
        lambda: rewritten(lambda header, _: header["transitions"][0].update(terms=[0, 7])),
        lambda: rewritten(lambda _, members: members.pop("covariance")),
        lambda: rewritten(lambda header, _: header.update(version=2)),
        lambda: rewritten(lambda header, _: header.update(version=0), source=SAVED_2),
        lambda: rewritten(lambda header, _: header.update(penalty="ridge"), source=SAVED_2),
        lambda: rewritten(lambda _, members: members.pop("0/rate"), source=SAVED_2),
        lambda: rewritten(lambda _, members: members.pop("degrees"), source=SAVED_2),
        lambda: rewritten(lambda _, members: members.update({"0/hazard": b"12345678"})),
    ],
)
def test_a_damaged_file_is_refused(content, tmp_path):
    (tmp_path / "a").write_bytes(content())
    with refused("is damaged, or is not a model"):
        polars_ms.load(tmp_path / "a")


def test_a_changed_byte_is_refused_or_harmless(tmp_path):
    content, expected, path = SAVED.read_bytes(), polars_ms.load(SAVED).baseline(), tmp_path / "a"
    refusals = 0
    for place in range(0, len(content), 397):
        path.write_bytes(content[:place] + bytes([content[place] ^ 65]) + content[place + 1 :])
        try:
            assert polars_ms.load(path).baseline().equals(expected)
        except DataError:
            refusals += 1
    assert refusals > 0.8 * len(content) / 397
