"""What the scripts about the five papers share: their scenarios, a row of panels and a histogram."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import femsir as fs


def scenario(name: str, **domain: int) -> fs.Model:
    """An example, with other `cells` or another `order`."""
    return fs.load(Path(__file__).with_name(f"{name}.toml"), {f"domain.{key}": value for key, value in domain.items()})


def panels(*titles: str) -> tuple[Figure, list]:
    figure = Figure(figsize=(3.8 * len(titles), 3.3), dpi=90, layout="constrained")
    row = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for axes, title in zip(row, titles, strict=True):
        axes.set_title(title, loc="left", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row


def histogram(axes, limit: fs.Limit, observable: str, population: int, runs: int) -> np.ndarray:
    """Draw √N (runs − limit) at the last time under the predicted Gaussian. Returns it in standard deviations."""
    time = limit.times[-1]
    deviation = fs.fluctuate(limit, 1).std(observable, time)
    shares = fs.simulate(limit.model, [time], population=population, runs=runs, seed=1).series[observable][:, 0]
    scaled = np.sqrt(population) * (shares - limit.series[observable][-1])
    axes.hist(scaled, np.linspace(-4, 4, 25) * deviation, density=True, color="#f0c49a", label=f"{runs:,} runs")
    x = np.linspace(-4, 4, 200) * deviation
    axes.plot(x, stats.norm.pdf(x, 0, deviation), color="#14305a", label="predicted")
    axes.set(xlabel=f"√N ({observable} − limit) at t = {time:g}, N = {population:,}", yticks=[])
    axes.legend(frameon=False, loc="upper left", fontsize=9)
    return scaled / deviation


def tell(found: dict) -> None:
    for name, result in found.items():
        is_sample = isinstance(result, np.ndarray)
        print(
            f"{name}:", f"mean {result.mean():.2f}, spread {result.std(ddof=1):.2f} deviations" if is_sample else result
        )
