"""Typesets LaTeX as MathML when the site is built, so that its pages need no script."""

import html
import unicodedata
from contextlib import suppress
from xml.etree import ElementTree

from docutils import nodes
from latex2mathml.converter import convert_to_element
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_LOGGER = logging.getLogger(__name__)


def mathml(latex: str, display: str) -> str:
    """The markup of a formula, whose `display` is "inline" or "block".

    Raises:
        ValueError: if it has a command that the converter does not know, which would be shown as it was typed.
    """
    formula = convert_to_element(latex.replace("{aligned}", "{align*}"), display=display)
    for element in formula.iter():
        if element.text:
            element.text = html.unescape(element.text)
            if element.text.startswith("\\") or element.text == "&":
                raise ValueError(f"cannot typeset {element.text} in {latex}")
            element.text = "".join(_styled(letter, element.get("mathvariant", "")) for letter in element.text)
            _follow_tex(element)
    return ElementTree.tostring(formula, encoding="unicode")


def _follow_tex(element: ElementTree.Element) -> None:
    """Set capital Greek letters upright, and leave no room around a slash or a full stop."""
    if element.tag == "mi" and "Α" <= (element.text or "") <= "Ω":
        element.set("mathvariant", "normal")
    if element.tag == "mo" and element.text in ("/", "."):
        element.attrib.update(lspace="0", rspace="0")


def _styled(letter: str, variant: str) -> str:
    """Unicode's bold, script or other form of a letter. Chromium ignores the attribute that asks for it."""
    name = unicodedata.name(letter, "").removeprefix("LATIN ").removeprefix("GREEK ").replace("LETTER ", "")
    style = variant.upper().replace("BOLD-", "BOLD ")
    for prefix in ("MATHEMATICAL ", "") if variant else ():
        with suppress(KeyError):
            return unicodedata.lookup(f"{prefix}{style} {name}")
    return letter


def _visit(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    is_block = isinstance(node, nodes.math_block)
    try:
        markup = mathml(node.astext(), "block" if is_block else "inline")
    except ValueError as error:
        _LOGGER.warning(str(error), location=node)
    else:
        translator.body.append(f'<div class="math">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (_visit, None), (_visit, None))
    return {"parallel_read_safe": True}
