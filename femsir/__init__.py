"""Spatial stochastic epidemics: one model, seen as its limit, its fluctuations and its particles.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the command line
starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from femsir.errors import FemsirWarning, InputError
    from femsir.fluctuations.paths import Paths
    from femsir.fluctuations.peaks import Peak
    from femsir.fluctuations.result import Fluctuations, fluctuate
    from femsir.io.figure import plot
    from femsir.io.meshes import mesh
    from femsir.io.outlines import outline
    from femsir.io.rasters import raster
    from femsir.io.report import write_report
    from femsir.io.results import write_results
    from femsir.io.scenario import load
    from femsir.io.stored import Results, load_results
    from femsir.io.sweeps import Sweep, sweep
    from femsir.io.tables import places
    from femsir.io.timelines import timeline
    from femsir.limit.result import Limit, solve
    from femsir.model import kernels, laws
    from femsir.model.model import Model, sir
    from femsir.model.parts import Attraction, Compartment, Infection, Interaction, Progression
    from femsir.model.run import Run
    from femsir.particles.result import Runs, simulate
    from femsir.space.domain import Domain
    from femsir.space.grid import box, open_space, torus
    from femsir.space.meshing import disc
    from femsir.validation.distances import distance
    from femsir.validation.result import Validation, validate
    from femsir.validation.studies import Convergence, convergence

__all__ = [
    "Attraction",
    "Compartment",
    "Convergence",
    "Domain",
    "FemsirWarning",
    "Fluctuations",
    "Infection",
    "InputError",
    "Interaction",
    "Limit",
    "Model",
    "Paths",
    "Peak",
    "Progression",
    "Results",
    "Run",
    "Runs",
    "Sweep",
    "Validation",
    "box",
    "convergence",
    "disc",
    "distance",
    "fluctuate",
    "kernels",
    "laws",
    "load",
    "load_results",
    "mesh",
    "open_space",
    "outline",
    "places",
    "plot",
    "raster",
    "simulate",
    "sir",
    "solve",
    "sweep",
    "timeline",
    "torus",
    "validate",
    "write_report",
    "write_results",
]

_HOMES = {
    "errors": ("FemsirWarning", "InputError"),
    "fluctuations.paths": ("Paths",),
    "fluctuations.peaks": ("Peak",),
    "fluctuations.result": ("Fluctuations", "fluctuate"),
    "io.figure": ("plot",),
    "io.meshes": ("mesh",),
    "io.outlines": ("outline",),
    "io.rasters": ("raster",),
    "io.report": ("write_report",),
    "io.results": ("write_results",),
    "io.scenario": ("load",),
    "io.stored": ("Results", "load_results"),
    "io.sweeps": ("Sweep", "sweep"),
    "io.tables": ("places",),
    "io.timelines": ("timeline",),
    "limit.result": ("Limit", "solve"),
    "model.model": ("Model", "sir"),
    "model.parts": ("Attraction", "Compartment", "Infection", "Interaction", "Progression"),
    "model.run": ("Run",),
    "particles.result": ("Runs", "simulate"),
    "space.domain": ("Domain",),
    "space.grid": ("box", "open_space", "torus"),
    "space.meshing": ("disc",),
    "validation.distances": ("distance",),
    "validation.result": ("Validation", "validate"),
    "validation.studies": ("Convergence", "convergence"),
}


def __getattr__(name: str) -> Any:
    if name in ("kernels", "laws"):
        return import_module(f"femsir.model.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"femsir.{module}"), name)
    raise AttributeError(f"module 'femsir' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
