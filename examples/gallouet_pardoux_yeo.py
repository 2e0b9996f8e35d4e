"""Gallouët, Pardoux and Yeo: local infection on a ring of sites, ε apart.

The individuals tend to the lattice's equations as N grows, with Gaussian fluctuations, and those equations tend to the
PDE like ε². Writes gallouet_pardoux_yeo.png.
"""

from gallery import histogram, panels, scenario, tell

import femsir as fs


def main(time=1, populations=(4_000, 16_000, 64_000, 256_000), repeats=30, population=30_000, runs=400):
    figure, (left, middle, right) = panels("Individuals → lattice", "Lattice → PDE", "Central limit on the lattice")
    lattice = scenario("ring_local", order=1)
    found = {
        "in N": fs.convergence(lattice, time, populations=populations, runs=repeats, seed=1, metric="supremum"),
        "in ε": fs.convergence(lattice, time, cells=[64, 128, 256, 512], metric="supremum"),
        "Gaussian": histogram(right, fs.solve(lattice, [time]), "S", population, runs),
    }
    found["in N"].plot(left)
    found["in ε"].plot(middle)
    left.set_ylabel(f"supremum distance at t = {time}")
    middle.set(xlabel="ε", ylabel=None)
    figure.savefig("gallouet_pardoux_yeo.png")
    return found


if __name__ == "__main__":
    tell(main())
