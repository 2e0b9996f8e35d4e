"""Bowong, Emakoua and Pardoux: an SIR epidemic on the torus, among individuals who are Brownian or stand still.

Their empirical measure tends to the limit, and the rest, times √N, is Gaussian. Writes bowong_emakoua_pardoux.png.
"""

from gallery import histogram, panels, scenario, tell

import femsir as fs


def main(cells=48, populations=(8_000, 32_000, 128_000, 512_000), repeats=30, population=100_000, runs=500):
    figure, (left, *right) = panels("Law of large numbers", "Central limit: Brownian", "Central limit: still")
    found = {}
    for axes, label, name in zip(right, ["Brownian", "still"], ["brownian_torus", "still_torus"], strict=True):
        limit = fs.solve(scenario(name, cells=cells), [2])
        found[f"{label}, in N"] = study = fs.convergence(
            limit.model, 2, populations=populations, runs=repeats, seed=1, reference=limit, index=1.5, length=0.1
        )
        study.plot(left, label)
        found[f"{label}, Gaussian"] = histogram(axes, limit, "I", population, runs)
    left.set_ylabel("distance in $H^{-3/2}$ at t = 2")
    figure.savefig("bowong_emakoua_pardoux.png")
    return found


if __name__ == "__main__":
    tell(main())
