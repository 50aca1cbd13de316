"""An executed notebook as one HTML file that needs no network.

It is either a handout or slides.
"""

import copy
import html
import json
from pathlib import Path
from typing import Any

from bs4 import BeautifulSoup
from latex2mathml.converter import convert
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath

from labkit.files import atomic_write
from labkit.grading.cells import Cell, Notebook

SHOWN = ("slide", "subslide", "fragment", "-")  # of Jupyter's slide types
# A backslash at the end of a line is Python's: it joins two lines.
SLIDES = """
<style>
  :root { --jp-content-font-size1: 22px !important; \
--jp-code-font-size: 18px !important }
  .jp-InputPrompt, .jp-OutputPrompt { display: none !important }
  #place { position: fixed; right: 1em; bottom: .6em; color: #666; \
font: 16px sans-serif }
</style>
<div id="place"></div>
<script>
  const kinds = KINDS, cells = [...document.querySelectorAll(".jp-Cell")];
  let at = Number(location.hash.slice(1)) || 0;
  function show(step) {
    at = Math.max(0, Math.min(cells.length - 1, at + step));
    while (kinds[at] == "-" && at > 0 && step < 0) at--;
    let first = at, last = at;
    while (first > 0 && !kinds[first].endsWith("slide")) first--;
    while (kinds[last + 1] == "-") last++;
    cells.forEach((cell, i) => cell.style.display = \
first <= i && i <= last ? "" : "none");
    cells[at].scrollIntoView({block: "nearest"});
    history.replaceState(null, "", "#" + at);
    document.getElementById("place").textContent = \
`← ${at + 1} of ${cells.length} →`;
    at = last;
  }
  const steps = {ArrowRight: 1, PageDown: 1, " ": 1, ArrowLeft: -1, PageUp: -1};
  addEventListener("keydown", event => {
    if (event.key in steps) { event.preventDefault(); show(steps[event.key]); }
  });
  show(0);
</script>
"""


class Renderer(IPythonRenderer):
    """Formulas become MathML, which browsers draw by themselves."""

    def block_math(self, body: str) -> str:
        return _formula(body, "block")

    def inline_math(self, body: str) -> str:
        return _formula(body, "inline")

    def latex_environment(self, name: str, body: str) -> str:
        return _formula(f"\\begin{{{name}}}{body}\\end{{{name}}}", "block")


def _formula(latex: str, display: str) -> str:
    try:
        return convert(latex, display=display)
    except Exception:  # the converter has an error for each kind of mistake
        return f"<code>{html.escape(latex)}</code>"


def _markdown(source: str) -> str:
    renderer = Renderer(escape=False, exclude_anchor_links=True)
    return MarkdownWithMath(renderer=renderer).render(source)


def _slide_type(cell: Cell) -> str:
    return cell.metadata.get("slideshow", {}).get("slide_type") or "-"


def _is_on_a_slide(cell: Cell) -> bool:
    return _slide_type(cell) in SHOWN and cell.cell_type != "raw"


def _embed_attachments(cell: Cell) -> None:
    for name, data in cell.pop("attachments", {}).items():
        media_type, content = next(iter(data.items()))
        url = f"data:{media_type};base64,{content}"
        cell.source = cell.source.replace(f"attachment:{name}", url)


def write_html(
    notebook: Notebook, path: Path, overwrite: bool, slides: bool = False
) -> None:
    notebook = copy.deepcopy(notebook)
    for cell in notebook.cells:
        _embed_attachments(cell)
    if slides:
        notebook.cells = list(filter(_is_on_a_slide, notebook.cells))
    exporter = HTMLExporter(filters={"markdown2html": _markdown})
    resources = {"metadata": {"name": html.escape(path.stem)}}
    text, _ = exporter.from_notebook_node(notebook, resources)

    page: Any = BeautifulSoup(text, "html.parser")
    for script in page.head.find_all("script"):
        script.decompose()  # it would be fetched from the web
    if slides:
        kinds = json.dumps([_slide_type(cell) for cell in notebook.cells])
        controls = SLIDES.replace("KINDS", kinds)
        page.body.append(BeautifulSoup(controls, "html.parser"))
    with atomic_write(path, overwrite) as draft:
        draft.write_text(str(page), encoding="utf-8")
