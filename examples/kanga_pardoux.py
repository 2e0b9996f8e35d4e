"""Kanga and Pardoux: individuals who stand still in a bounded region, with random infectivity and length of illness.

The paper proves the law of large numbers. Its rate, and the Gaussian law of the rest, are femsir's predictions.
Writes kanga_pardoux.png.
"""

from gallery import histogram, panels, scenario, tell

import femsir as fs


def main(cells=(50, 30), time=2, populations=(4_000, 16_000, 64_000, 256_000), repeats=30, population=50_000, runs=500):
    figure, (left, right) = panels("Law of large numbers", "Central limit")
    limit = fs.solve(scenario("still_box", cells=cells), [time])
    found = {"Gaussian": histogram(right, limit, "I", population, runs)}
    for label, measure in {"$H^{-2}$": {"length": 0.1}, "Wasserstein": {"metric": "wasserstein"}}.items():
        study = fs.convergence(
            limit.model, time, populations=populations, runs=repeats, seed=1, reference=limit, **measure
        )
        study.plot(left, label)
        found[f"{study.metric}, in N"] = study
    left.set(ylabel=f"distance at t = {time}", ylim=(left.get_ylim()[0] / 1.5, None))
    figure.savefig("kanga_pardoux.png")
    return found


if __name__ == "__main__":
    tell(main())
