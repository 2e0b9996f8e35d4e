"""Makes the site's navigation from plain Markdown, so that the same pages read well in the repository.

Each heading of index.md becomes a part of the sidebar, with the pages that are linked under it. A page NAME.md takes
the pages in the folder NAME as its own. A link to a scenario or a script leads to a page that shows the file.
"""

import os
import re
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).parents[1]
GENERATED = DOCS / "generated"

_PAGE_LINK = re.compile(r"\]\(([\w/]+)\.md\)")
_FILE_LINK = re.compile(r"\]\((\.\./[^)#]+\.(?:toml|py|md))\)")
_FILE_PAGE = """:orphan:

{name}
{rule}

:download:`Download this file </../{name}>`

.. literalinclude:: /../{name}
   :language: {language}
"""
_MARKDOWN_PAGE = """:orphan:

.. include:: /../{name}
   :parser: myst_parser.sphinx_
"""


def write_page(name: str, text: str) -> None:
    """Write a generated page, unless it is there already: Sphinx would read it again."""
    path = GENERATED / f"{name}.rst"
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        path.write_text(text, encoding="utf-8")


def toctree(pages: list[str], caption: str = "") -> str:
    """The hidden directive that puts some pages, or patterns of pages, into the sidebar."""
    options = [":hidden:", ":glob:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def _outside(page: Path, target: str) -> str | None:
    """The path in the repository of a link's target, if that exists and is not part of the manual."""
    path = (page.parent / target).resolve()
    return path.relative_to(DOCS.parent).as_posix() if path.is_file() and not path.is_relative_to(DOCS) else None


def _write_file_pages(app: Sphinx) -> None:
    for page in DOCS.rglob("*.md"):
        for target in _FILE_LINK.findall(page.read_text(encoding="utf-8")):
            if name := _outside(page, target):
                language = name.rpartition(".")[2]
                template = _MARKDOWN_PAGE if language == "md" else _FILE_PAGE
                write_page(name.replace(".", "_"), template.format(name=name, rule="=" * len(name), language=language))


def _complete(app: Sphinx, docname: str, source: list[str]) -> None:
    """Add the directives to a page's text, and turn its links to files into links to their pages."""
    page = DOCS / f"{docname}.md"
    if not page.exists():
        return

    def to_file_page(link: re.Match[str]) -> str:
        if (name := _outside(page, link[1])) is None:
            return link[0]
        shown = GENERATED / f"{name.replace('.', '_')}.rst"
        return f"]({Path(os.path.relpath(shown, page.parent)).as_posix()})"

    text = _FILE_LINK.sub(to_file_page, source[0])
    if docname == "index":
        for section in text.split("\n## ")[1:]:
            text += toctree(_PAGE_LINK.findall(section), caption=section.partition("\n")[0])
    if (DOCS / docname).is_dir():
        text += toctree([f"/{docname}/*"])
    source[0] = text


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _write_file_pages)
    app.connect("source-read", _complete)
    return {"parallel_read_safe": True}
