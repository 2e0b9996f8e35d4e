"""The API reference: a page for each public name, made from its docstring, and links to it from the manual."""

import inspect
import re
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import femsir
from extensions.navigation import toctree, write_page
from extensions.public import public_members

_LISTING = "python"  # the page that lists the public names, and has the reference under it
_NAME_IN_CODE = re.compile(r"(fs\.)?([\w.]+)(\(.*\))?")


def _directive(name: str, value: Any) -> str:
    if inspect.ismodule(value):
        members = [_directive(f"{name}.{member}", getattr(value, member)) for member in value.__all__]
        return "\n".join([f"{inspect.getdoc(value)}\n", *members])
    if inspect.isclass(value):
        members = ", ".join(public_members(value))
        options = f"   :members: {members}\n" if members else ""
        return f".. autoclass:: femsir.{name}\n{options}"
    return f".. autofunction:: femsir.{name}\n"


def _write_pages(app: Sphinx) -> None:
    for name in femsir.__all__:
        value = getattr(femsir, name)
        # Some file systems would take `Fit` and `fit` for one file.
        kind = "class" if inspect.isclass(value) else "module" if inspect.ismodule(value) else "function"
        write_page(f"api/{name.lower()}-{kind}", f"{name}\n{'=' * len(name)}\n\n{_directive(name, value)}")


def _list_pages(app: Sphinx, docname: str, source: list[str]) -> None:
    if docname == _LISTING:
        source[0] += toctree(["generated/api/*"])


def _link_names(app: Sphinx, document: nodes.document) -> None:
    """Link code such as ``fs.solve(model)`` to its page. On the pages about calls, ``solve`` is enough."""
    docname = app.env.docname
    bare_names_count = docname in (_LISTING, "views") or docname.startswith("generated/api/")
    for code in list(document.findall(nodes.literal)):
        found = _NAME_IN_CODE.fullmatch(code.astext())
        is_named = found and (found[1] or bare_names_count) and found[2].partition(".")[0] in femsir.__all__
        if found and is_named and not isinstance(code.parent, nodes.reference | addnodes.pending_xref):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=f"femsir.{found[2]}", refdoc=docname)
            code.replace_self(link)
            link += code


def _hide_constructor(app: Sphinx, kind: str, name: str, value: Any, *ignored: Any) -> tuple[str, None] | None:
    """Results are made by femsir, so the arguments of their classes are of no use to the reader."""
    text = inspect.getdoc(value) or ""
    return ("", None) if kind == "class" and "Attributes:" in text and "Args:" not in text else None


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_pages)
    app.connect("doctree-read", _link_names)
    app.connect("autodoc-process-signature", _hide_constructor)
    return {"parallel_read_safe": True}
