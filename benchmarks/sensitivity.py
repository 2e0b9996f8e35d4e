"""What one observable's derivatives and maps cost, in solves of the limit. One thread, CPU time."""

from error_bars import timed
from timing import EXAMPLES

import femsir as fs
from femsir.analysis.sensitivity import sensitivity


def with_parameters(count: int, **recovery: object) -> fs.Model:
    """An epidemic on a square whose contact rate is a sum of `count` − 1 waves, each with its own amplitude."""
    waves = [f"a{k}*cos({k % 14}*pi*x)*cos({k // 14}*pi*y)" for k in range(count - 1)]
    sums = ["(" + " + ".join(waves[first : first + 10]) + ")" for first in range(0, len(waves), 10)]
    names = {f"part{k}": text for k, text in enumerate(sums)}
    return fs.Model(
        fs.box([(0, 1), (0, 1)], cells=32),
        {
            "S": fs.Compartment(initial=1, diffusion=1e-3),
            "I": fs.Compartment(initial="0.05*exp(-distance(0.3, 0.4)**2/0.02)", diffusion=1e-3),
            "R": fs.Compartment(),
        },
        [
            fs.Infection("S", "I", rate=f"2.5*exp({' + '.join(names)})", kernel=fs.kernels.Gaussian(0.05)),
            fs.Progression("I", "R", **recovery),
        ],
        parameters={f"a{k}": 0.01 for k in range(count - 1)} | {"days": 1.0},
        fields=names,
        run=fs.Run(until=8),
    )


def main() -> None:
    models = {name: fs.load(EXAMPLES / f"{name}.toml") for name in ("rabies", "three_ages", "endemic")}
    for count in (2, 200):
        models[f"Markov, {count}"] = with_parameters(count, rate="1/days")
        models[f"lognormal, {count}"] = with_parameters(count, duration=fs.laws.Lognormal("days", 0.5))
    for name, model in models.items():
        solving = timed(lambda model=model: fs.solve(model, workers=1))[1]
        seconds = timed(lambda model=model: sensitivity(model, observables=["I"], workers=1))[1]
        print(f"{name:15} {len(model.parameters):3} parameters: {seconds:5.2f} s, or {seconds / solving:.1f} solves")


if __name__ == "__main__":
    main()
