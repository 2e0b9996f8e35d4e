"""Motion by a scikit-fem form of one's own: rabid foxes, and a river that is hard to cross.

femsir's `diffusion` is that of a random walk, ∇∇:(D u), under which animals pile up wherever D is small. Here the river
should only hold them back. That is Fick's law, ∇·(D ∇u), with a D that jumps, and it takes one line as a weak form.
Its matrix at order 1 is one of hop rates, so the error bars and the individuals follow it too. Writes own_operator.png.
"""

import matplotlib.pyplot as plt
import numpy as np
from skfem import BilinearForm
from skfem.helpers import dot, grad

import femsir as fs


@BilinearForm
def ficks_law(u, v, w):
    """a(u, v) in (∂u/∂t, v) = −a(u, v). A bridge crosses the river at y = 0.8."""
    x, y = w.x
    in_river = (np.abs(x - 1) < 0.1) & (np.abs(y - 0.8) > 0.1)
    return np.where(in_river, 0.0005, 0.02) * dot(grad(u), grad(v))


def rabies(cells):
    return fs.Model(
        fs.box([(0, 2), (0, 1)], cells, order=1),
        {
            "S": fs.Compartment(initial="where(x < 1, 2, 1)", motion=ficks_law),
            "I": fs.Compartment(initial="0.1*(x < 0.2)", motion=ficks_law),
            "R": fs.Compartment(),
        },
        [fs.Infection("S", "I", rate=2), fs.Progression("I", "R", rate=0.5)],
        observe={"ill beyond the river": {"I": "x > 1.1"}},
    )


def main(cells=(40, 20), population=200_000, runs=5):
    name = "ill beyond the river"
    model = rabies(cells)
    limit = fs.solve(model, np.linspace(0, 14, 29))
    noise = fs.fluctuate(limit, population)
    individuals = fs.simulate(model, limit.times, population=population, runs=runs, seed=1)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
    x, y = model.domain.nodes.T
    shading = left.tripcolor(x, y, limit.fields["I"][12], shading="gouraud")
    figure.colorbar(shading, label="density of I")
    left.set(title=f"t = {limit.times[12]:g}", aspect="equal")
    mean = limit.series[name]
    margin = 2 * noise.std(name)
    right.fill_between(limit.times, np.maximum(mean - margin, 0), mean + margin, alpha=0.3, label="limit ± 2 sd")
    right.plot(limit.times, individuals.series[name].T, "k", linewidth=0.5)
    right.set(xlabel="time", ylabel="share of the foxes", title=name)
    right.legend()
    figure.savefig("own_operator.png")
    return limit, noise, individuals


if __name__ == "__main__":
    main()
