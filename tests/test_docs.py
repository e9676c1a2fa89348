"""The manual's Python examples run, as do those of each release. Its links lead somewhere."""

import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pages = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


TODAY = {page.name: examples(page) for page in pages.args[1] if examples(page)}
RELEASED = {
    (path.parent.name, name): blocks
    for path in ROOT.glob("tests/*/examples.json")
    for name, blocks in json.loads(path.read_text(encoding="utf-8")).items()
}
PROGRAMS = TODAY | {
    f"{release} {name}": blocks
    for (release, name), blocks in RELEASED.items()
    if TODAY.get(name, [])[: len(blocks)] != blocks
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for example in PROGRAMS[name]:
        exec(compile(example, name, "exec"), names)
    assert len(names) > 2


@pages
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
