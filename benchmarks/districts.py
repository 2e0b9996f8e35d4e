"""Each district's final size on a map's default mesh, against a mesh four times as fine.

    python benchmarks/districts.py MAP.geojson [MAP.geojson ...] [--cases kernel diffusion settled]

A map's features need names and a "population". The outbreak starts in the most populous one.
"""

import argparse
import time
import warnings

import numpy as np

import femsir as fs

# A kernel, and how people move. Lengths are in kilometres and times in days.
CASES = {
    "kernel": (fs.kernels.Gaussian(20), {}),
    "diffusion": (None, {"diffusion": 20}),
    "settled": (None, {"diffusion": 20, "settled": True}),
}


def final_sizes(domain, kernel, motion):
    """The share of the whole population that is removed in each district after a year, and the warnings."""
    largest = max(domain.regions, key=lambda name: domain.cell_data["population"][domain.regions[name][0]])
    compartments = {
        "S": fs.Compartment(initial="people*(1 - ill)", **motion),
        "I": fs.Compartment(initial="people*ill", **motion),
        "R": fs.Compartment(**motion),
    }
    transitions = [fs.Infection("S", "I", rate=0.5, kernel=kernel), fs.Progression("I", "R", rate=0.25)]
    fields = {"people": "data('population')/data('feature_area')", "ill": f"0.001*region({largest!r})"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        limit = fs.solve(fs.Model(domain, compartments, transitions, fields=fields), [365], workers=1)
    removed = domain.weights * limit.fields["R"][0]
    sizes = [removed[np.isin(domain.node_cells, cells)].sum() for cells in domain.regions.values()]
    return np.array(sizes), len(caught)


def compare(file, cases):
    default = fs.outline(file)
    fine = fs.outline(file, cells=4 * 64)
    for case in cases:
        reference, _ = final_sizes(fine, *CASES[case])
        for domain in (default, default.linear):
            start = time.process_time()
            sizes, warning_count = final_sizes(domain, *CASES[case])
            worst = np.abs(sizes / reference - 1)[reference > 1e-9].max()
            print(
                f"{file}, {case}, order {domain.order}: worst district {worst:.3%} off, {warning_count} warnings; "
                f"{len(domain.nodes):,} nodes against {len(fine.nodes):,}, {time.process_time() - start:.1f} s",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", nargs="+")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    for path in arguments.maps:
        compare(path, arguments.cases)
