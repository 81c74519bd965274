"""The manual's code runs and prints what it shows, its links lead somewhere, and examples run."""

import ast
import inspect
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from neumatc_linalg import ParametricFamily
from neumatc_linalg._options import METHOD_NAMES

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "neumatc_linalg"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SNIPPET = re.compile(
    r"(?<!<!-- not run -->\n)```python\n(.*?)```\n+(?:```text\n(.*?)```)?", re.DOTALL
)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def sections_with_code():
    """Yield the Python blocks of each section, each with the text that it is shown to print."""
    for page in PAGES:
        for section in re.split(r"^## ", page.read_text("utf-8"), flags=re.MULTILINE):
            if snippets := SNIPPET.findall(section):
                heading = section.partition("\n")[0].lstrip("# ")
                yield pytest.param(snippets, id=f"{name_of(page)}: {heading}")


def comparable(text):
    """Blank what another machine may change in a report: its solver, residuals and training."""
    text = re.sub(r"; factored by .*", "", text)
    text = re.sub(r"at most \S+ at [\d,]+ checked", "at most … checked", text)
    text = re.sub(r"([\w/]+ basis, )?d ≤ \d+", "d ≤ …", text)
    counts = r"^  (answers|exact solves) .*"
    return re.sub(counts, lambda line: re.sub(r"\b[1-9][\d,]*", "…", line[0]), text, flags=re.M)


@pytest.mark.parametrize("snippets", list(sections_with_code()))
def test_a_section_runs_alone_and_prints_what_it_shows(snippets, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    names = {}
    for code, shown in snippets:
        for library, sign in ("jax", "import jax"), ("torch", "import torch|[gG]radient"):
            if re.search(sign, code):
                pytest.importorskip(library)
        exec(code, names)
        assert comparable(capsys.readouterr().out) == comparable(shown)


def test_each_section_of_the_guide_shows_what_it_prints():
    _, *sections = (ROOT / "docs" / "guide.md").read_text("utf-8").split("\n## ")
    assert sections and all("```text" in section for section in sections)


def run(arguments, folder, path=ROOT):
    environment = {**os.environ, "PYTHONPATH": str(path), "MPLBACKEND": "Agg"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def anchors_of(page):
    """Name a page's headings as GitHub does."""
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ +(.+)$", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose)
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_the_code_names_only_pages_that_exist():
    files = [ROOT / "README.md", *PACKAGE.rglob("*.py"), *(ROOT / "benchmarks").rglob("*.py")]
    named = {x for file in files for x in re.findall(r"docs/[\w/-]+\.\w+", file.read_text("utf-8"))}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_the_reference_names_each_method_option_and_operation():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    options = list(inspect.signature(ParametricFamily).parameters)
    calls = [name for name in vars(ParametricFamily) if name[0] != "_"]
    named = set(re.findall(r"`(?:ParametricFamily\.)?(\w+)", page))
    assert {*METHOD_NAMES, *options, *calls} - named == set()


# The reasons of the report

GIVE_REASONS = [
    "_engine/**/*.py", "_methods/**/*.py", "_operations/*.py", "_sweep/recognition.py",
    "_arrays/host.py",
]  # fmt: skip
# Text that is made or kept under these names describes a model, or belongs to an error or a log.
OTHER_TEXT = re.compile(
    r"Error$|TooLarge$|^_log\.|warn|phrase|descri|message|usage|equation|show_config|_kernels|_blas"
)
# These say what has served, or are parts of an error or a warning.
NEED_NO_REMEDY = (
    *(f"{name}: " for name in (*METHOD_NAMES, "…", "training for Dask chunks")),
    "a sum of", " along each of", "a real ", "with any change", "in the Dask chunk", "left must be",
    "residual(result, ",
)  # fmt: skip


def sentences(node):
    """Yield the strings that could reach a report, with … for their fields."""
    match node:
        case ast.Expr(value=ast.Constant()):
            return
        case ast.Call(func=name) | ast.Assign(targets=[name]) | ast.AnnAssign(target=name):
            if OTHER_TEXT.search(ast.unparse(name)):
                return
        case ast.FunctionDef(name=name) if OTHER_TEXT.search(name):
            return
        case ast.JoinedStr(values=parts):
            yield "".join(x.value if isinstance(x, ast.Constant) else "…" for x in parts)
            return
        case ast.Constant(value=str(text)):
            yield text
    for child in ast.iter_child_nodes(node):
        yield from sentences(child)


@pytest.fixture(scope="module")
def reasons():
    files = {file for pattern in GIVE_REASONS for file in PACKAGE.glob(pattern)}
    return {text for file in files for text in sentences(ast.parse(file.read_text("utf-8")))}


def quoted_reasons():
    page = (ROOT / "docs" / "slow.md").read_text("utf-8")
    return re.findall(r"`([^`]+)`", " ".join(re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)))


def test_the_page_on_slow_calls_quotes_only_reasons_that_exist(reasons):
    quotes = quoted_reasons()
    assert quotes and [quote for quote in quotes if not any(quote in x for x in reasons)] == []


def test_the_page_on_slow_calls_explains_every_reason(reasons):
    long = [x for x in reasons if sum(word.isalpha() for word in x.split()) > 3]
    long = [x for x in long if not x.startswith(NEED_NO_REMEDY)]
    quotes = quoted_reasons()
    missing = [x for x in long if not any(quote in x for quote in quotes)]
    assert long and not missing, f"add to docs/slow.md, or else to NEED_NO_REMEDY: {missing}"


# Programs


@pytest.mark.parametrize("name", ["bode", "campbell", "mimo_precoding", "gaussian_process", "pde"])
def test_example_draws_its_plot(name, tmp_path):
    picture = tmp_path / "plot.png"
    run([ROOT / "examples" / f"{name}.py", picture], tmp_path)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_finite_element_example_is_served_by_projection(tmp_path):
    pytest.importorskip("skfem")
    output = run([ROOT / "examples" / "bracket.py", tmp_path, 2], tmp_path)
    assert re.search(r"(1,9\d\d|2,000) galerkin", output)
    assert (tmp_path / "bracket.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_installed_package_runs_the_readme(origin, tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    requirement = f"git+{ROOT.as_uri()}"
    if origin == "wheel":
        subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "source"], check=True)
        run(["-m", "build", "--outdir", "dist", "source"], tmp_path)  # through the sdist
        (requirement,) = (tmp_path / "dist").glob("*.whl")
    site = tmp_path / "site"
    run(["-m", "pip", "install", "--quiet", "--no-deps", "--target", site, requirement], tmp_path)
    script = tmp_path / "readme.py"
    code = SNIPPET.search(PAGES[0].read_text("utf-8"))[1]
    script.write_text(code + "import neumatc_linalg as n; print(n.__file__)", "utf-8")
    output = run([script], tmp_path, site)
    answered = re.findall(r"[1-9][\d,]* (\w+)", " ".join(re.findall(r"  answers .*", output)))
    assert set(answered) - {"exact", "failed"}
    assert str(site) in output
    assert (site / "neumatc_linalg" / "py.typed").exists()
