"""Mougabe-Peurkor, Pardoux and Yeo: an SI epidemic with random, age-dependent infectivity on a refining lattice.

Three limits in the supremum norm: N → ∞ on a fixed lattice, ε → 0, and both at once. In the last, N ∝ ε⁻⁴, so that
the number on a site grows like ε⁻², and the error falls about like ε. Writes mougabe_peurkor_pardoux_yeo.png.
"""

from gallery import panels, scenario, tell

import femsir as fs


def main(
    time=2,
    populations=(8_000, 32_000, 128_000, 512_000),
    cells=(24, 32, 48, 64),
    joint=(14, 20, 28, 40),
    repeats=12,
    finest=64,
):
    figure, row = panels("Individuals → lattice", "Lattice → PDE", "Both at once: N ∝ ε⁻⁴")
    lattice = scenario("grid_infectivity", cells=16, order=1)
    exact = fs.solve(scenario("grid_infectivity", cells=finest), [time])
    growing = [count**4 // 4 for count in joint]
    studies = {
        "in N": {"populations": populations},
        "in ε": {"cells": cells, "reference": exact},
        "in both": {"cells": joint, "populations": growing, "reference": exact},
    }
    found = {}
    for axes, (name, sizes) in zip(row, studies.items(), strict=True):
        found[name] = fs.convergence(lattice, time, runs=repeats, seed=1, metric="supremum", **sizes)
        found[name].plot(axes)
        axes.set_ylabel(f"supremum distance at t = {time}" if name == "in N" else None)
    row[1].set_xlabel("ε")
    figure.savefig("mougabe_peurkor_pardoux_yeo.png")
    return found


if __name__ == "__main__":
    tell(main())
