"""The installed package works offline, outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from support import ROOT

import polars_ms


def run(*command, **options):
    return subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, encoding="utf-8", **options
    ).stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_and_the_readme_run_from_an_installed_copy_that_holds_its_licences(
    source, tmp_path
):
    project, site = tmp_path / "project", tmp_path / "site"
    for folder in ("polars_ms", "datasets", "LICENSES"):
        shutil.copytree(ROOT / folder, project / folder)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, project)
    pip, offline = (
        (sys.executable, "-m", "pip", "--quiet"),
        ("--no-deps", "--no-index", "--no-build-isolation"),
    )
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path, project)
        (target,) = tmp_path.glob("*.whl")
    elif shutil.which("git") is None:
        pytest.skip("git is not installed")
    else:
        author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
        for step in (["init"], ["add", "."], [*author, "commit", "-m", "test"]):
            run("git", "-C", project, *step)
        target = f"git+{project.as_uri()}"
    run(*pip, "install", *offline, "--target", site, target)
    assert [path.name for path in site.iterdir() if not path.name.endswith("dist-info")] == [
        "polars_ms"
    ]
    assert (site / "polars_ms/py.typed").exists()
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site), "PYTHONUTF8": "1"}}
    assert str(site) in run(
        sys.executable, "-c", "import polars_ms; print(polars_ms.__file__)", **options
    )
    demo = run(sys.executable, shutil.copy(ROOT / "examples/demo.py", tmp_path), **options)
    assert demo.count("AML low") == 3
    assert Path(demo.rpartition(" saved in ")[2].strip()).read_bytes().startswith(b"\x89PNG")

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[
        1
    ]
    run(sys.executable, "-c", example, **options)
    assert (tmp_path / re.search(r'\.save\("(.*?)"', example)[1]).exists()

    (about,) = site.glob("*.dist-info")
    declared = re.search("License-Expression: (.*)", (about / "METADATA").read_text("utf-8"))[1]
    texts = {path.stem for path in (about / "licenses/LICENSES").iterdir()}
    assert set(declared.split(" AND ")) == {"MIT", *texts}
    credits = (about / "licenses/datasets/README.md").read_text("utf-8")
    for data in (site / "polars_ms/data").glob("*.csv"):
        assert re.search(rf"\| `{data.name}` \|.*`({'|'.join(texts)})`", credits), data.name


def test_the_citation_is_of_this_version():
    assert f"\nversion: {polars_ms.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_no_two_classes_have_one_name():
    texts = (path.read_text() for path in (ROOT / "polars_ms").rglob("*.py"))
    names = Counter(name for text in texts for name in re.findall(r"^class _?(\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []
