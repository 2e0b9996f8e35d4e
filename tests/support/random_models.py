"""Small random epidemics on a ring, which mix every kind of event."""

import numpy as np

import femsir as fs
from tests.support import LINE


def random_model(seed):
    """A correct model on a mesh that resolves it. Its engine is left to femsir, or is one of the lattice engines."""
    rng = np.random.default_rng(seed)

    def sometimes(chance):
        return rng.random() < chance

    def wave(mean):
        return f"{mean:.3g}*(1 + {rng.uniform(0, 0.6):.2f}*cos(2*pi*(x - {rng.random():.2f})))"

    def progression(origin, to, mean):
        laws = [fs.laws.Fixed(mean), fs.laws.Gamma(mean, shape=3), fs.laws.Uniform(mean / 2, 1.5 * mean)]
        if sometimes(0.25):
            return fs.Progression(origin, to, duration=laws[rng.integers(3)])
        return fs.Progression(origin, to, rate=1 / mean)

    names = ["S", "E", "I", "R"] if sometimes(0.4) else ["S", "I", "R"]
    population = int(10 ** rng.uniform(2.5, 4))
    engine = [None, None, "mesh", "leap"][rng.integers(4)]
    groups = {"young": wave(1), "old": 1} if sometimes(0.3) else None
    seeded = sometimes(0.3)

    motion = {"diffusion": float(10 ** rng.uniform(-3, -1.5))} if sometimes(0.6) else {}
    if motion and engine and sometimes(0.4):
        motion["settled"] = True
    elif motion and sometimes(0.2):
        motion["diffusion"] = f"{motion['diffusion']}*(1 - 0.8*(t > 1))"
    settings = {name: dict(motion) for name in names}
    settings["S"]["initial"] = wave(1)
    settings["I"]["initial"] = 0 if seeded else wave(10 ** rng.uniform(-2.5, -1))
    if sometimes(0.15):
        settings["I"] |= {"infectivity": "load", "traits": {"load": fs.laws.Gamma(1, shape=2)}}

    rate = wave(rng.uniform(0.7, 3.5))
    if sometimes(0.25):
        rate += f"/(1 + {rng.uniform(1, 8):.2f}*total('I'))"
    elif sometimes(0.25):
        rate += "*(1 - 0.6*(t > 1.5))"
    infection = fs.Infection(
        "S",
        names[1],
        by="I",
        rate=rate,
        kernel=fs.kernels.Gaussian(rng.uniform(0.1, 0.25)) if sometimes(0.75) else None,
        normalise=["source", "source", "none", "target"][rng.integers(4)],
        mixing=[[0.8, 0.3], [0.3, 0.6]] if groups and sometimes(0.6) else None,
    )
    transitions = [infection, progression("I", "R", 1.0)]
    if "E" in names:
        transitions.append(progression("E", "I", 0.5))
    if seeded:
        transitions.append(fs.Seed("S", "I", people=int(rng.choice([3, 10, 30])), where=wave(1)))
    if sometimes(0.2):
        transitions.append(fs.Progression("R", "S", rate=0.3))
    if sometimes(0.35):
        crowding = "0.1 + 0.2*density()/initial()" if engine and sometimes(0.4) else rng.uniform(0.05, 0.4)
        transitions += [fs.Birth("S", rate=wave(0.3)), fs.Death(rate=crowding)]
    if sometimes(0.2):
        transitions.append(fs.Arrival("I", people=population * 10 ** rng.uniform(-3, -1.5), where=wave(1)))
    if groups and sometimes(0.5):
        transitions.append(fs.Progression("*.young", "*.old", rate=0.2))

    start = ["random", "fixed-counts", "fixed"][rng.integers(3)]
    return fs.Model(
        fs.torus(LINE, 12),
        {name: fs.Compartment(**settings[name]) for name in names},
        transitions,
        groups=groups,
        observe={"west": {"I": "x < 0.5"}, "new": {"incidence": f"S -> {names[1]}"}},
        run=fs.Run(until=4, every=1, population=population, start=start, engine=engine),
    )
