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

import ctgrad

PACKAGES = ["operators", "prox", "physics", "phantoms", "scans", "published", "learning", "metrics"]
# The names of `ctgrad` itself, by task: each page, its title, and its names in order.
TASKS = {
    "geometry": (
        "Geometry and projection",
        "Grid ParallelBeam FanBeam ConeBeam VectorBeam Projector ShardedProjector from_astra "
        "from_tomosipo from_matrices laminography",
    ),
    "reconstruction": (
        "Reconstruction",
        "reconstruct fbp LearnedPDHG PDHG ADM SQS FixedPointProximity CPLS CGLS SART Report "
        "photon_weights cross_validation",
    ),
    "regularizers": (
        "Priors and data terms",
        "FieldsOfExperts TV AITV TFV TGV Framelet Wavelet SmoothTV LowRank NonLocal Sum "
        "PlugAndPlay LeastSquares Poisson Huber",
    ),
    "metal": (
        "Metal",
        "PolyMAR FSPDHG PrePDHG NMAR LIMAR BCMAR TVInpainting TVMAR TVTV JSR MetalMasks find_metal "
        "metal_weights",
    ),
    "extending": ("Base classes", "Solver Regularizer DataTerm LinearOperator PerIteration"),
    "errors": ("Errors", "InputError BackendError DivergenceError ConvergenceWarning"),
}
METHODS = (
    "forward T solve prepare tune init step objective analyse synthesise cost advance norm "
    "weak_convexity batch split to_scipy to_deepinv backend_on chords default_grid to_vectors"
)


def on_files(files: Any, config: Any) -> None:
    for script in Path(config.docs_dir).glob("tutorials/*.py"):
        page = f"tutorials/{script.stem}.md"
        files.append(File.generated(config, page, content=_tutorial(script)))
    if missing := {*ctgrad.__all__} ^ {n for _, names in TASKS.values() for n in names.split()}:
        raise ValueError(f"TASKS must list each name of ctgrad, and no other: {sorted(missing)}")
    pages = {
        page: _reference(title, "ctgrad", names.split()) for page, (title, names) in TASKS.items()
    }
    for package in (f"ctgrad.{name}" for name in PACKAGES):
        names = sorted(
            {*importlib.import_module(package).__all__} - {"LinearOperator"}, key=str.lower
        )
        pages[package] = _reference(package, package, names)
    for page, content in pages.items():
        files.append(File.generated(config, f"api/{page}.md", content=content))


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
    parts = re.split(r"((?:^# .*\n)+)", source.split('"""', 2)[2], flags=re.M)
    steps = [  # a comment at the left margin is the prose before the next block of code
        re.sub("^# ", "", part, flags=re.M) if index % 2 else f"```python\n{part.strip()}\n```\n"
        for index, part in enumerate(parts)
    ]
    return (
        f"# {title}\n\n{about}\n\n![{title}](../pictures/{script.stem}.png)\n\n"
        f"Run [{script.name}]({script.name}) in an empty folder.\n\n" + "\n".join(steps)
    )


def _reference(title: str, package: str, names: list[str]) -> str:
    """Searches rank it low, so that a symptom finds the manual first."""
    parts = ["---\nsearch: {boost: 0.3}\n---", f"# {title}"]
    parts.append("The examples assume `import ctgrad, torch` and `import numpy as np`.")
    for name in names:
        public = getattr(importlib.import_module(package), name)
        own = vars(public)
        shown = [each for each in METHODS.split() if getattr(own.get(each), "__doc__", None)]
        parts.append(f"::: {package}.{name}\n    options:\n      members: {shown or False}")
    return "\n\n".join(parts)
