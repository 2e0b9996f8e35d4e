"""Filling in the templates of this folder. Whatever is put into one is escaped, so users' text stays text."""

from pathlib import Path
from typing import Any

import jinja2

from femsir.compiled.model import Model
from femsir.io.files import utf8
from femsir.plotting.pages.model_summary import model_tables
from femsir.plotting.pages.toml_text import as_toml
from femsir.results.model_info import ModelInfo, info_of
from femsir.version import __version__


def filled(template: str, model: Model | ModelInfo | None, command: str | None, recipe: str, **contents: Any) -> str:
    """A page. Each ends with the model, if there is one, and with the `command` and the `recipe` that reproduce it."""
    shared: dict[str, Any] = {"title": "forecast", "domain": None, "tables": {}, "scenario": None, "file": ""}
    if model is not None:
        info = info_of(model)
        shared = {
            "title": Path(info.file).stem if info.file else " – ".join(info.compartments),
            "domain": info.domain,
            "tables": model_tables(model),
            "scenario": info.scenario and as_toml(info.scenario),
            "file": Path(info.file or "").name,
        }
    loader = jinja2.PackageLoader("femsir.plotting", "pages")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.get_template(template).render(
        shared, command=command, recipe=recipe, version=__version__, **contents
    )
    return utf8(page).decode()
