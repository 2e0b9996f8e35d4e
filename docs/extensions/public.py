"""What is public: the names in `femsir.__all__`, and those of their members that docs/python.md lists."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import femsir


def public_names() -> Iterator[tuple[str, Any]]:
    """Each public function and class, with its name after ``femsir.``."""
    for name in femsir.__all__:
        value = getattr(femsir, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{member}", getattr(value, member)) for member in value.__all__)
        else:
            yield name, value


def public_members(value: Any) -> dict[str, Any]:
    """The public methods and properties of a class, inherited ones too. A function has none."""
    members = inspect.getmembers_static(value) if inspect.isclass(value) else []
    listed = _listed_with(value.__name__)
    return {
        name: member
        for name, member in members
        if name in listed and (inspect.isfunction(member) or isinstance(member, property | cached_property))
    }


def _listed_with(owner: str) -> set[str]:
    """The names in code, such as std in ``std(name)``, in the paragraphs and rows of the listing about a class."""
    listing = (Path(__file__).parents[1] / "python.md").read_text(encoding="utf-8")
    passages = re.split(r"\n\n|\n(?=\|)", listing)
    about_it = [text for text in passages if f"`{owner}`" in text or text.startswith("Every result")]
    return set(re.findall(r"`(\w+)(?:\([^`]*\))?`", " ".join(about_it)))
