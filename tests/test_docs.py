"""The code in the README and the manual runs, and the layout is as the manual says."""

import ast
import re
import warnings
from pathlib import Path

import pytest

import pdmp_jax as pdmp

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
LAYERS = [
    {"xla", "status", "arguments", "progress", "extras"},
    {"velocity", "boundary", "flow", "flux", "mixing"},
    {"samplers"},
    {"tracing", "presolve"},
    {"targets"},
    {"events"},
    {"kernels"},
    {"exploration"},
    {"adaptation"},
    {"running"},
    {"results"},
    {"inference"},
    {"integrations"},
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_the_code_of_a_page_runs_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCK.findall(page.read_text(encoding="utf-8")))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdmp.SamplingWarning)
        exec(compile(code, page.name, "exec"), {})
    assert [str(w.message) for w in caught if w.category is pdmp.SamplingWarning] == []


def test_the_readme_and_the_navigation_lead_to_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    navigation = (ROOT / ".mkdocs.yml").read_text(encoding="utf-8")
    pages = [page.name for page in (ROOT / "docs").glob("*.md")]
    assert [name for name in pages if f"(docs/{name})" not in readme] == []
    assert [name for name in pages if f"- {name}" not in navigation] == []


def test_the_reference_lists_every_export():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in pdmp.__all__ if name not in reference] == []


def test_a_part_imports_only_from_those_above_it():
    rank = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for file in (ROOT / "pdmp_jax").rglob("*.py"):
        part = file.relative_to(ROOT / "pdmp_jax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            module = getattr(node, "module", None) or ""
            assert not module.startswith("jax._src"), file
            if part in rank and module.startswith("pdmp_jax."):
                assert rank[module.split(".")[1]] <= rank[part], f"{file} imports {module}"


def test_the_architecture_page_names_every_part():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    parts = [path for path in (ROOT / "pdmp_jax").iterdir() if path.name[0] != "_"]
    names = [path.name + "/" * path.is_dir() for path in parts if path.name != "py.typed"]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_the_troubleshooting_page_holds_each_status_and_only_real_warnings():
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| (\d) `(\w+)`", page, re.M) == [
        (str(int(s)), s.name) for s in pdmp.Status if s
    ]
    source = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "pdmp_jax").rglob("*.py"))
    listed = re.findall(r"^\| (.*?) \|", page.partition("## A run warns")[2], re.M)[1:]
    assert listed
    assert [words for words in listed if words not in source] == []
