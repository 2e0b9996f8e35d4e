"""Hauray, Pardoux and Vuong: in the open plane the susceptible flee the infectious, and everyone herds.

The empirical measure tends to the McKean–Vlasov limit, and the rest, times √N, is Gaussian, for head counts and for
positions alike. Writes hauray_pardoux_vuong.png.
"""

from gallery import histogram, panels, scenario, tell

import femsir as fs


def main(cells=64, time=1.5, populations=(1_000, 4_000, 16_000, 64_000), repeats=16, population=10_000, runs=200):
    figure, (left, middle, right) = panels("Law of large numbers", "Central limit: cases", "Central limit: flight")
    limit = fs.solve(scenario("mean_field", cells=cells), [time])
    study = fs.convergence(
        limit.model, time, populations=populations, runs=repeats, seed=1, reference=limit, length=0.3
    )
    study.plot(left)
    left.set_ylabel(f"distance in $H^{{-2}}$ at t = {time}")
    found = {"in N": study}
    for axes, observable in [(middle, "I"), (right, "flight")]:
        found[f"{observable}, Gaussian"] = histogram(axes, limit, observable, population, runs)
    figure.savefig("hauray_pardoux_vuong.png")
    return found


if __name__ == "__main__":
    tell(main())
