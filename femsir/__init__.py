"""Spatial stochastic epidemics: one model, seen as its limit, its fluctuations and its particles.

A `Model` describes an epidemic, and `load` reads one from a scenario file. `solve`, `fluctuate`, `simulate`,
`threshold`, `sensitivity` and `fit` each answer a question about it.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the command line
starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from femsir.version import __version__ as __version__

if TYPE_CHECKING:
    from femsir.analysis.sensitivity import Sensitivity, sensitivity
    from femsir.analysis.threshold import Threshold, threshold
    from femsir.compiled.model import Model, sir
    from femsir.errors import FemsirWarning, InputError
    from femsir.fluctuations.paths import Paths
    from femsir.fluctuations.peaks import Peak
    from femsir.fluctuations.result import Fluctuations, fluctuate
    from femsir.inference.fitting import Fit, fit
    from femsir.inference.forecasting import forecast
    from femsir.inference.results import Forecast
    from femsir.io.data.cases import Data
    from femsir.io.data.districts import districts
    from femsir.io.data.flows import flows
    from femsir.io.data.outlines import outline
    from femsir.io.data.places import places
    from femsir.io.data.rasters import raster
    from femsir.io.data.timelines import timeline
    from femsir.io.meshes.reading import mesh
    from femsir.io.scenario.loading import load
    from femsir.io.scenario.sweeps import Sweep, sweep
    from femsir.io.store.geojson import write_geojson
    from femsir.io.store.results import write_results
    from femsir.io.store.stored import Results, load_results
    from femsir.limit.result import Limit, solve
    from femsir.model import kernels, laws
    from femsir.model.parts import (
        Arrival,
        Attraction,
        Birth,
        Compartment,
        Death,
        Infection,
        Interaction,
        Progression,
        Random,
        Seed,
    )
    from femsir.model.run import Run
    from femsir.particles.result import Runs, simulate
    from femsir.plotting.figure import plot
    from femsir.plotting.mapping.single_map import plot_map
    from femsir.plotting.report import write_report
    from femsir.space.domains.domain import Domain
    from femsir.space.domains.grid import box, open_space, torus
    from femsir.space.meshing.triangulation import disc
    from femsir.validation.convergence.distances import distance
    from femsir.validation.convergence.studies import Convergence, convergence
    from femsir.validation.result import Validation, validate

__all__ = [
    "Arrival",
    "Attraction",
    "Birth",
    "Compartment",
    "Convergence",
    "Data",
    "Death",
    "Domain",
    "FemsirWarning",
    "Fit",
    "Fluctuations",
    "Forecast",
    "Infection",
    "InputError",
    "Interaction",
    "Limit",
    "Model",
    "Paths",
    "Peak",
    "Progression",
    "Random",
    "Results",
    "Run",
    "Runs",
    "Seed",
    "Sensitivity",
    "Sweep",
    "Threshold",
    "Validation",
    "box",
    "convergence",
    "disc",
    "distance",
    "districts",
    "fit",
    "flows",
    "fluctuate",
    "forecast",
    "kernels",
    "laws",
    "load",
    "load_results",
    "mesh",
    "open_space",
    "outline",
    "places",
    "plot",
    "plot_map",
    "raster",
    "sensitivity",
    "simulate",
    "sir",
    "solve",
    "sweep",
    "threshold",
    "timeline",
    "torus",
    "validate",
    "write_geojson",
    "write_report",
    "write_results",
]

_HOMES = {
    "analysis.sensitivity": ("Sensitivity", "sensitivity"),
    "analysis.threshold": ("Threshold", "threshold"),
    "compiled.model": ("Model", "sir"),
    "errors": ("FemsirWarning", "InputError"),
    "fluctuations.paths": ("Paths",),
    "fluctuations.peaks": ("Peak",),
    "fluctuations.result": ("Fluctuations", "fluctuate"),
    "inference.fitting": ("Fit", "fit"),
    "inference.forecasting": ("forecast",),
    "inference.results": ("Forecast",),
    "io.data.cases": ("Data",),
    "io.data.districts": ("districts",),
    "io.data.flows": ("flows",),
    "io.data.outlines": ("outline",),
    "io.data.places": ("places",),
    "io.data.rasters": ("raster",),
    "io.data.timelines": ("timeline",),
    "io.meshes.reading": ("mesh",),
    "io.scenario.loading": ("load",),
    "io.scenario.sweeps": ("Sweep", "sweep"),
    "io.store.geojson": ("write_geojson",),
    "io.store.results": ("write_results",),
    "io.store.stored": ("Results", "load_results"),
    "limit.result": ("Limit", "solve"),
    "model.parts": (
        "Arrival",
        "Attraction",
        "Birth",
        "Compartment",
        "Death",
        "Infection",
        "Interaction",
        "Progression",
        "Random",
        "Seed",
    ),
    "model.run": ("Run",),
    "particles.result": ("Runs", "simulate"),
    "plotting.figure": ("plot",),
    "plotting.report": ("write_report",),
    "plotting.mapping.single_map": ("plot_map",),
    "space.domains.domain": ("Domain",),
    "space.domains.grid": ("box", "open_space", "torus"),
    "space.meshing.triangulation": ("disc",),
    "validation.convergence.distances": ("distance",),
    "validation.result": ("Validation", "validate"),
    "validation.convergence.studies": ("Convergence", "convergence"),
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
