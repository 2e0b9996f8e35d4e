"""The scenarios that ``femsir new`` writes: one for a torus, and one whose sizes are chosen to suit the user's map."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import shapely

import femsir as fs
from femsir.errors import InputError, choice, collected_warnings, located
from femsir.io.data.maps.features import SUFFIXES, read_features
from femsir.io.data.maps.placing import tiled_on_the_map
from femsir.io.data.maps.properties import Properties
from femsir.io.text import as_path
from femsir.plotting.pages.toml_text import toml_value
from femsir.space.data.districts import FEATURE_AREA
from femsir.space.domains.domain import Domain
from femsir.space.meshing import borders

_INNER_NODES = 400  # about; the borders add theirs
_MOST_CORNERS = 500  # borders with more are simplified
_DETAIL = 0.15  # to this share of the spacing
_REACHES_ACROSS = 30  # so many of the kernel's scales span the map at most, and a front crosses it in about 70 days
_POPULATION = 1_000_000  # of a map that gives none
_FEWEST_PEOPLE = 1000  # head counts that add up to less, as those in millions do, serve only as weights
_FIRST_CASES = 10
_MOST_OBSERVED_DISTRICTS = 25  # the error bars of more would take most of the first run


class MapOptions(NamedTuple):
    """What the user says of an outline. Each is None if it is to be found out."""

    names: str | None
    population: str | None
    layer: str | None
    coordinates: str | None


def starter(file: Path, map_file: Path | None, options: MapOptions) -> tuple[str, list[str]]:
    """The text of the scenario that is to be `file`, and what was found in the map, in sentences."""
    is_outline = map_file is not None and map_file.suffix.lower() in SUFFIXES
    for option, value in options._asdict().items():
        if value is not None and not is_outline:
            raise InputError(f"--{option} says how to read an outline. Give one with --map.")
    if map_file is None:
        return _filled("torus.toml.jinja"), []

    map_file = as_path(map_file)
    if is_outline:
        keys, head_counts = _outline_keys(map_file, options)
        domain = fs.outline(map_file, order=1, **keys)
    else:
        keys, head_counts = {}, []
        domain = fs.mesh(map_file, order=1)
    people = _population_property(domain, head_counts, options.population, map_file)
    density = np.ones(len(domain.volumes))
    if people:
        density = domain.cell_data[people] / domain.cell_data[FEATURE_AREA]
    total = float(density @ domain.volumes)
    is_counted = people is not None and total >= _FEWEST_PEOPLE
    reach = _rounded(max(domain.lengths.max() / _REACHES_ACROSS, 1.1 * domain.spacing))
    has_districts = len(domain.regions) > 1

    text = _filled(
        "map.toml.jinja",
        source="outline" if is_outline else "mesh",
        path=_path_from(file.parent, map_file),
        keys=keys,
        unit="kilometres" if domain.map_projection else "the units of the map",
        people=people,
        other_numbers=[name for name in domain.cell_data if is_outline and name not in (people, FEATURE_AREA)][:8],
        population="people" if is_counted else _POPULATION,
        reach=reach,
        first_cases=_FIRST_CASES,
        seeded=_seeded_place(domain, density, reach, by_name=is_outline and has_districts),
        has_districts=has_districts,
        has_many_districts=len(domain.regions) > _MOST_OBSERVED_DISTRICTS,
    )
    findings = []
    if has_districts:
        naming = f", named by the property {keys['names']!r}" if "names" in keys else ""
        findings.append(f"{map_file.name} has {len(domain.regions):,} regions{naming}.")
    if is_counted:
        findings.append(f"Its property {people!r} counts {total:,.0f} people.")
    elif people:
        findings.append(
            f"Its property {people!r} adds up to only {total:.3g}, so it shares out {_POPULATION:,} people."
        )
    elif head_counts:
        findings.append(f"Its property {head_counts[0]!r} has gaps, so {_POPULATION:,} people are spread evenly.")
    else:
        remedy = " If a property counts them, name it with --population." if is_outline else ""
        findings.append(f"No head counts were found, so {_POPULATION:,} people are spread evenly.{remedy}")
    return text, findings


def _outline_keys(path: Path, options: MapOptions) -> tuple[dict[str, Any], list[str]]:
    """The keys of ``[domain]`` that suit an outline, and those of its properties that seem to count people."""
    with located(path), collected_warnings():  # meshing it gives them
        features = read_features(path, options.layer)
        properties = Properties(features.properties, len(features.shapes), options.names, path)
        tiling, _ = tiled_on_the_map(features, options.coordinates)
        tiles, cracks = borders.without_cracks(tiling.tiles, 0.0)
    spacing = _rounded(np.sqrt(shapely.area(tiles).sum() / _INNER_NODES))
    details = [1.2 * crack.width for crack in cracks]
    if shapely.get_num_coordinates(tiles).sum() > _MOST_CORNERS:
        details.append(_DETAIL * spacing)

    # To give `names` is to join the features of one name, so it is left to femsir where several have one.
    has_own_names = properties.naming and len(set(features.properties[properties.naming])) == len(features.shapes)
    keys = {
        "layer": options.layer,
        "coordinates": options.coordinates,
        "names": properties.naming if options.names or has_own_names else None,
        "spacing": spacing,
        "simplify": _rounded(max(details)) if details else None,
    }
    return {key: value for key, value in keys.items() if value is not None}, properties.head_counts


def _population_property(domain: Domain, head_counts: list[str], wanted: str | None, path: Path) -> str | None:
    """The one that is wanted; or else the first that has a head count for every feature, a plain name first."""

    def is_usable(name: str) -> bool:
        values = domain.cell_data[name]
        return bool((values >= 0).all() and values.any())

    if wanted is None:
        by_plainness = sorted(head_counts, key=lambda name: name.casefold() not in ("population", "pop"))
        return next(filter(is_usable, by_plainness), None)
    with located(f"{path}: --population"):
        choice("numeric property", wanted, [name for name in domain.cell_data if name != FEATURE_AREA])
        if not is_usable(wanted):
            raise InputError(f"{wanted!r} is missing or negative for some features, or 0 for all. Mend the map.")
    return wanted


def _seeded_place(domain: Domain, density: Any, reach: float, by_name: bool) -> str:
    """An expression for where the first cases are: the district with the most people, or else the middle."""
    people = density * domain.volumes
    if by_name:
        name = max(domain.regions, key=lambda name: people[domain.regions[name]].sum())
        quoted = repr(name)
        if "\\" in quoted:  # an expression takes a # after an escaped quote for a comment
            quoted = quoted.replace("#", "\\x23")
        return f"region({quoted})"
    centres = domain.nodes[domain.cell_nodes].mean(axis=1)[people > 0]
    middle = np.average(centres, axis=0, weights=people[people > 0])
    point = centres[np.linalg.norm(centres - middle, axis=1).argmin()]
    step = reach
    if domain.map_projection:
        point = domain.map_projection.inverse(point[None])[0]
        step = reach / 111  # kilometres in a degree
    decimals = 2 - int(np.floor(np.log10(step)))
    coordinates = ", ".join(f"{round(value, decimals):.12g}" for value in point.tolist())
    return f"distance({coordinates}) < {2 * reach:g}"


def _path_from(folder: Path, file: Path) -> str:
    """Relative if the two are near each other, so that they can be moved together. Outside it, absolute stays so."""
    absolute = file.parent.resolve() / file.name
    try:
        relative = Path(os.path.relpath(absolute, folder.resolve()))
    except ValueError:  # on Windows, no relative path leads to another drive
        relative = absolute
    is_near = relative.parts.count("..") <= (0 if file.is_absolute() else 2) and not str(relative).startswith("~")
    text = (relative if is_near else absolute).as_posix()
    if text != text.encode("utf-8", "replace").decode():
        raise InputError(f"{file}: a scenario cannot name a file whose path is not valid text. Rename it.")
    return text


def _rounded(length: float) -> float:
    """To two digits."""
    value = float(f"{length:.2g}")
    return int(value) if 10 <= value < 1e15 else value


def _filled(template: str, **contents: Any) -> str:
    loader = jinja2.PackageLoader("femsir.cli", "starter")
    environment = jinja2.Environment(
        loader=loader, undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["toml"] = toml_value
    return environment.get_template(template).render(contents)
