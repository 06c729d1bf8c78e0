"""The pages' examples run, and the site is whole. docs/contributing.md lists the comments used."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import bootstrap
import maunderderiso as md
from maunderderiso import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK = ("study-file", "saved-results")
PART = re.compile(
    r"^<!-- (?P<action>\w+): (?P<target>[^\n]*) -->$"
    r"|^```(?P<language>\S*)\n(?P<code>.*?)^```$"
    r"|^    (?P<indented>maunderderiso [^\n]*)$",
    re.MULTILINE | re.DOTALL,
)


def steps(page):
    """What a reader of the page would do, in order, as (action, target, text)."""
    text, waiting = page.read_text(encoding="utf-8"), None
    for part in PART.finditer(text):
        action, language, code = part["action"], part["language"], part["code"]
        if action in ("copy", "run"):
            yield action, part["target"], None
        elif action:
            assert action in ("skip", "write", "append", "prepend"), part[0]
            waiting = action, part["target"]
        elif waiting:
            if waiting[0] != "skip":
                yield *waiting, code
            waiting = None
        elif language == "python":  # padded, so that a traceback gives the page's own line
            yield "python", None, "\n" * text.count("\n", 0, part.start("code")) + code
        elif language == "toml":
            assert not {"stages", "indices"} <= set(tomllib.loads(code)), "mark it with write:"
        elif language in ("sh", "shell", "bash", None):
            lines = (code or part["indented"] or "").splitlines()
            yield from (("run", line, None) for line in lines if line.startswith("maunderderiso "))


def put(action, path, text):
    old = "" if action == "write" else path.read_text(encoding="utf-8")
    path.parent.mkdir(exist_ok=True)
    path.write_text(text + old if action == "prepend" else old + text, encoding="utf-8")
    if path.name == "study.toml":
        md.load_study(path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=() if page.stem in QUICK else pytest.mark.slow)
        for page in PAGES
        if list(steps(page))
    ],
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for action, target, text in steps(page):
        if action == "python":
            exec(compile(text, page, "exec"), namespace)
        elif action == "run":
            assert cli.main(shlex.split(target, comments=True)[1:]) == 0, target
        elif action == "copy":
            source, folder = target.split()
            Path(folder).mkdir(exist_ok=True)
            shutil.copy(page.parent / source, folder)
        else:
            put(action, Path(target), text)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("sphinx", reason="the site needs the docs extra")
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, *bootstrap.SPHINX, folder], cwd=ROOT, check=True)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "results"),
    [
        ("", "Fit.save Average.impact MarginalFit.aic LifeCyclePosterior.draws Evidence"),
        ("entrainment", "CompetingRisks.abundance RisksPosterior.evidence FacilityPosterior"),
        ("surveys", "NMixture.predict DynamicOccupancy.sites RegionalPosterior.abundance"),
        ("individual", "Simulation.growth Calibration.converged"),
    ],
    ids=["life cycle", "entrainment", "surveys", "individual"],
)
def test_the_reference_has_every_public_name(site, family, results):
    package = getattr(md, family) if family else md
    page = site / "docs" / (f"api-{family}.html" if family else "api.html")
    html = page.read_text(encoding="utf-8")
    names = {*package.__all__, *(f"plots.{name}" for name in package.plots.__all__)}
    names -= {"plots", "entrainment", "surveys", "individual"}
    wanted = {f"{package.__name__}.{name}" for name in [*names, *results.split()]}
    assert wanted - set(re.findall(r'id="([\w.]+)"', html)) == set()
    assert not re.findall(r"maunderderiso\.(?:lifecycle|laplace|posterior|reporting)\.", html)


@pytest.mark.slow
def test_the_site_has_its_equations_and_loads_nothing_from_the_network(site):
    assert "<math" in (site / "docs" / "model.html").read_text(encoding="utf-8")
    assert (site / "index.html").exists()
    remote = r"""(?:\bsrc=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//"""
    for path in [*site.rglob("*.html"), *site.rglob("*.css")]:
        assert not re.findall(remote, path.read_text(encoding="utf-8")), path


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_has_its_outputs_and_runs(path, tmp_path):
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code)
    assert any(cell.outputs for cell in code)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
