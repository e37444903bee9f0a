"""Run the Python examples in the README and docs. ``# -> text`` is a line that must be printed."""

import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = sorted((ROOT / "docs" / "reference").glob("*.md"))
EXAMPLES = {
    page.name: "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    for page in PAGES
}
# The line "::: module" has mkdocstrings generate that module's reference.
PAGE_OF_MODULE = {
    module: page
    for page in REFERENCE
    for module in re.findall(r"^::: (.+)", page.read_text(), re.M)
}
SLOW = dict.fromkeys((page.name for page in (ROOT / "docs").glob("*.md")), pytest.mark.slow)


@pytest.mark.parametrize(
    "page",
    [pytest.param(name, marks=SLOW.get(name, ())) for name, code in EXAMPLES.items() if code],
)
def test_examples_print_what_they_say(page, capsys, float32, usual_promotion):
    exec(compile(EXAMPLES[page], page, "exec"), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"# -> (.*)", EXAMPLES[page])


def exported(module):
    module = importlib.import_module(module)
    return {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}


def public_members(cls):
    """Return the methods and properties that jaxcnd gives a class, inherited ones included."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxcnd.")]
    return {
        name
        for base in ours
        for name, member in vars(base).items()
        if (not name.startswith("_") or name == "__call__")
        and (inspect.isroutine(member) or isinstance(member, property))
    }


def test_every_public_module_has_a_reference_page():
    # jaxcnd does not import jaxcnd.numpyro, which needs an extra.
    public = ["jaxcnd", "jaxcnd.numpyro"]
    for module in public:
        public += [path for path, thing in exported(module).items() if inspect.ismodule(thing)]
    assert sorted(PAGE_OF_MODULE) == sorted(public)
    front_page = (ROOT / "docs" / "api.md").read_text()
    for page in REFERENCE:
        assert f"(reference/{page.name})" in front_page


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs", reason="Building the site needs the docs extra.")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("module", PAGE_OF_MODULE)
def test_the_site_shows_every_public_name_and_no_other(module, site):
    html = (site / "reference" / f"{PAGE_OF_MODULE[module].stem}.html").read_text("utf-8")
    headings = set(re.findall(r'<h\d id="(jaxcnd\.[\w.]+)"', html))
    public = {path: x for path, x in exported(module).items() if not inspect.ismodule(x)}
    assert {path for path in headings if path.rpartition(".")[0] == module} == public.keys()
    for path, thing in public.items():
        if inspect.isclass(thing):
            assert {f"{path}.{name}" for name in public_members(thing)} <= headings


def test_links_lead_somewhere():
    for page in [*PAGES, *REFERENCE, ROOT / "CONTRIBUTING.md"]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
