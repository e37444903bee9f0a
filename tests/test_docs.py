"""Run the Python examples in the README and docs. ``# -> text`` is a line that must be printed."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page.name: "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
    for page in PAGES
}


SLOW = dict.fromkeys((page.name for page in (ROOT / "docs").glob("*.md")), pytest.mark.slow)


@pytest.mark.parametrize(
    "page",
    [pytest.param(name, marks=SLOW.get(name, ())) for name, code in EXAMPLES.items() if code],
)
def test_examples_print_what_they_say(page, capsys, float32, usual_promotion):
    exec(compile(EXAMPLES[page], page, "exec"), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"# -> (.*)", EXAMPLES[page])


def test_every_public_name_is_in_the_reference():
    for section in (ROOT / "docs" / "api.md").read_text().split("\n## `")[1:]:
        module = importlib.import_module(section.partition("`")[0])
        for name in module.__all__:
            is_module = isinstance(getattr(module, name), type(re))
            text = (ROOT / "docs" / "api.md").read_text() if is_module else section
            assert re.search(rf"[`.]{name}[`(]", text), name


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
