"""What assuming exponential stays gets wrong.

Two SEIR epidemics share their mean stays and R₀ = 2, and so their final size. With realistic, tighter stays the peak
is higher and the epidemic ends sooner. Writes exponential_stays.png.
"""

import numpy as np
from matplotlib.figure import Figure

import femsir as fs

STAYS = {
    "exponential stays": (fs.laws.Exponential(3), fs.laws.Exponential(5)),
    "gamma stays, same means": (fs.laws.Gamma(3, sd=1), fs.laws.Gamma(5, sd=1.5)),
}


def epidemic(latent: fs.laws.Law, infectious: fs.laws.Law) -> fs.Limit:
    model = fs.Model(
        fs.box([(0, 100)], cells=20),
        {
            "S": fs.Compartment(initial=1),
            "E": fs.Compartment(initial="0.02*exp(-(x/10)**2)"),
            "I": fs.Compartment(),
            "R": fs.Compartment(),
        },
        [
            fs.Infection("S", "E", by=["I"], rate=0.4, kernel=fs.kernels.Gaussian(20)),
            fs.Progression("E", "I", duration=latent),
            fs.Progression("I", "R", duration=infectious),
        ],
    )
    return fs.solve(model, np.arange(0, 181, 2))


limits = {label: epidemic(*laws) for label, laws in STAYS.items()}
figure = Figure(figsize=(9, 3.2), dpi=110, layout="constrained")
for axes, name, title in zip(figure.subplots(1, 2), "IR", ["infectious", "recovered"], strict=True):
    for label, limit in limits.items():
        axes.plot(limit.times, limit.series[name], label=label)
    axes.set(title=title, xlabel="days", ylabel="share of the population")
axes.legend(frameon=False, loc="lower right")
figure.savefig("exponential_stays.png")

for label, limit in limits.items():
    ill = limit.series["I"]
    print(f"{label}: peak {ill.max():.3f} on day {limit.times[ill.argmax()]:g}, final size {limit.series['R'][-1]:.3f}")
