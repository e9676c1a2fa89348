"""What MkDocs adds to `docs/`: a page for each tutorial, the reference, and formulas as MathML."""

import ast
import html
import importlib
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

PACKAGES = ("ctgrad", *(f"ctgrad.{name}" for name in
    ("operators", "prox", "physics", "phantoms", "scans", "published")))  # fmt: skip
METHODS = "forward T solve norm to_scipy to_deepinv backend_on chords default_grid to_vectors"


def on_files(files: Any, config: Any) -> None:
    for script in Path(config.docs_dir).glob("tutorials/*.py"):
        page = f"tutorials/{script.stem}.md"
        files.append(File.generated(config, page, content=_tutorial(script)))
    for package in PACKAGES:
        files.append(File.generated(config, f"api/{package}.md", content=_reference(package)))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository a tutorial is its script, and on the site its page."""
    return re.sub(r"\]\((tutorials/\w+)\.py\)", r"](\1.md)", markdown)


def on_page_content(page_html: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the site needs no script from the network."""

    def drawn(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(
        r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', drawn, page_html, flags=re.S
    )


class Examples(griffe.Extension):
    """Griffe shows code only under the heading "Examples"."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("Example:\n", "Examples:\n")


def _tutorial(script: Path) -> str:
    source = script.read_text(encoding="utf-8")
    title, about = (ast.get_docstring(ast.parse(source)) or "").split("\n\n", 1)
    code = source.split('"""', 2)[2].strip()
    return (
        f"# {title}\n\n{about}\n\n![{title}](../pictures/{script.stem}.png)\n\n"
        f"Run [{script.name}]({script.name}) in an empty folder.\n\n```python\n{code}\n```\n"
    )


def _reference(package: str) -> str:
    module = importlib.import_module(package)
    parts = [f"# {package}", "The examples assume `import ctgrad, torch` and `import numpy as np`."]
    for name in sorted(module.__all__, key=str.lower):
        public = getattr(module, name)
        if public.__module__.startswith("ctgrad.operators.linear") and package != "ctgrad":
            continue
        shown = [
            each for each in METHODS.split() if getattr(vars(public).get(each), "__doc__", None)
        ]
        parts.append(f"::: {package}.{name}\n    options:\n      members: {shown or False}")
    return "\n\n".join(parts)
