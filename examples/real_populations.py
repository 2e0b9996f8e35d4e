"""Three figures from three scenarios: measles with school terms, a wave of rabies, and vaccination by age."""

from pathlib import Path

import numpy as np
from gallery import panels

import femsir as fs

HERE = Path(__file__).parent
DARK = "#14305a"
LIGHT = "#d9822b"


def measles(years: int = 14) -> np.ndarray:
    """Returns the limit's cases in each year."""
    model = fs.load(HERE / "measles.toml", {"run.until": 364 * years})
    limit = fs.solve(model)
    run = fs.simulate(model, seed=1)
    figure, (axes,) = panels("Measles: new cases in each fortnight, among three million")
    figure.set_figwidth(9)
    axes.plot(limit.times / 365, run.series["cases"][0] * run.population, color=LIGHT, linewidth=1, label="one run")
    axes.plot(limit.times / 365, limit.series["cases"] * run.population, color=DARK, label="limit")
    axes.set(xlabel="years", ylim=(0, None))
    axes.legend(frameon=False, ncols=2, loc="upper left")
    figure.savefig("measles.png")
    return limit.series["cases"][1:].reshape(years, -1).sum(axis=1) * run.population


def rabies() -> np.ndarray:
    """Returns the healthy foxes along the line at the end, as a share of their first number."""
    model = fs.load(HERE / "rabies_wave.toml")
    limit = fs.solve(model)
    places = np.linspace(*model.domain.bounds[0], 1201)
    densities = limit.evaluate(places)
    figure, row = panels("Healthy foxes, after 20 years", "Rabid foxes")
    figure.set_figwidth(9)
    for axes, name in zip(row, "SI", strict=True):
        axes.plot(places, densities[name] * model.domain.measure, color=DARK)
        axes.set(xlabel="km; the wave moves to the right", ylabel="share of the first number", ylim=(0, None))
    figure.savefig("rabies_wave.png")
    return densities["S"] * model.domain.measure


def vaccination() -> dict[str, float]:
    """Returns the deaths under each plan."""
    model = fs.load(HERE / "vaccination.toml")
    plans = {"no doses": {"doses": 0}, "the old": {"to_children": 0}, "children": {"to_children": 1}}
    figure, (ill, dead) = panels("People who are ill", "Deaths so far")
    figure.set_figwidth(9)
    deaths = {}
    for (label, parameters), colour in zip(plans.items(), ["0.6", LIGHT, DARK], strict=True):
        limit = fs.solve(model.replace(parameters=parameters))
        ill.plot(limit.times, limit.series["I"] * model.run.population, color=colour, label=label)
        dead.plot(limit.times, limit.series["deaths"] * model.run.population, color=colour)
        deaths[label] = limit.series["deaths"][-1] * model.run.population
    ill.legend(frameon=False, title="who is vaccinated")
    ill.set_xlabel("days")
    dead.set_xlabel("days")
    figure.savefig("vaccination.png")
    return deaths


if __name__ == "__main__":
    print("cases of measles in each year:", measles().round())
    print(f"the fewest healthy foxes: {rabies().min():.0%} of their first number")
    print("deaths:", {plan: round(count) for plan, count in vaccination().items()})
