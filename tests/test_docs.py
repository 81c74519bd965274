"""The manual's code runs, its links lead somewhere, and so do the examples."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from neumatc_linalg._methods import METHODS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_of(page):
    """Join a page's Python blocks, but for those marked as not runnable."""
    blocks = re.findall(r"(<!-- not run -->\s*)?```python\n(.*?)```", page.read_text(), re.DOTALL)
    return "\n".join(code for marker, code in blocks if not marker)


def run(arguments, folder, path=ROOT):
    environment = {**os.environ, "PYTHONPATH": str(path), "MPLBACKEND": "Agg"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", [p for p in PAGES if python_of(p)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(python_of(page))
    run([script], tmp_path)


def anchors_of(page):
    """Name a page's headings as GitHub does."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ +(.+)$", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose)
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_the_table_of_methods_names_each_one():
    rows = re.findall(r"^\| \[?`(\w+)`", (ROOT / "docs" / "method.md").read_text(), re.MULTILINE)
    assert {method.name for method in METHODS} <= set(rows)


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
    script.write_text(python_of(PAGES[0]) + "\nimport neumatc_linalg as n; print(n.__file__)")
    output = run([script], tmp_path, site)
    answered = re.findall(r"[1-9][\d,]* (\w+)", " ".join(re.findall(r"  answers .*", output)))
    assert set(answered) - {"exact", "failed"}
    assert str(site) in output
    assert (site / "neumatc_linalg" / "py.typed").exists()
