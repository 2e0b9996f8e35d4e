"""Open populations with memory, each beside the Markov model that is the same process."""

import femsir as fs
from tests.support import LINE

L = fs.laws
RUN = fs.Run(population=1000)


def open_twins(cells=5):
    """Births to the ill, arrivals, deaths at a rate and after an Erlang stay, and rates that read the state."""
    domain = fs.box(LINE, cells)
    healthy = fs.Compartment(initial="1 + x", diffusion="0.02*(1 + sin(2*t))")
    moving = {"diffusion": "0.01*(1 + x*(t > 1.3))"}
    seed = "0.2*exp(-3*x)"

    def model(ill, first, transitions):
        return fs.Model(
            domain,
            {"S": healthy, **ill},
            [
                fs.Infection("S", first, by=list(ill), rate="3/(1 + total('cases') + total('F'))", name="caught"),
                fs.Birth("S", rate="0.5*(1 + x)", name="born"),
                fs.Birth(first, by=list(ill), rate=0.3, name="inherited"),
                fs.Arrival(first, people="50*(1 + t)", where="x", name="imported"),
                fs.Death(rate="0.1 + 0.3*density()/initial()", name="died"),
                *transitions,
            ],
            observe={
                "ill": dict.fromkeys(ill, "x"),
                "everyone": dict.fromkeys(["S", *ill], 1),
                "F": {"infectivity": dict.fromkeys(ill, 1)},
                "cases": {"cumulative": ["caught", "inherited", "imported"]},
                "balance": {"cumulative": {"born": 1, "died": -1}},
                "deaths": {"incidence": "fatal"},
            },
            run=RUN,
        )

    calming = {"infectivity": "2*(age < calm) + 0.5*(age >= calm)", "traits": {"calm": L.Exponential(1)}}
    aged = model(
        {"I": fs.Compartment(initial=seed, **calming, **moving)},
        "I",
        [fs.Death("I", duration=L.Gamma(1, shape=1), name="fatal")],
    )
    staged = model(
        {"A": fs.Compartment(initial=seed, infectivity=2, **moving), "B": fs.Compartment(infectivity=0.5, **moving)},
        "A",
        [fs.Progression("A", "B", rate=1), fs.Death(["A", "B"], rate=1, name="fatal")],
    )
    return aged, staged


def ageing_twins(stays=(1.0, 1.0, 1.0), cells=3):
    """Three groups with Erlang stays, whose members grow older quickly and keep their clocks and traits.

    The staged model remembers in its compartments which stage one is in, whether one has calmed down, and which mean
    stay one drew. The infectivity after calming down is that of one's present group.
    """
    domain = fs.box(LINE, cells)
    groups = {"young": "1 + x", "adult": 2, "old": 1}
    parameters = {
        "stay": stays[0] if len(set(stays)) == 1 else dict(zip(groups, stays, strict=True)),
        "calmer": {"young": 0.2, "adult": 1.5, "old": 0.7},
        "mobility": {"young": 0.03, "adult": 0.01, "old": 0},
    }
    contact = {"rate": 0.5, "mixing": [[3, 2, 0.4], [1.5, 2, 0.5], [0.6, 1, 1]], "name": "caught"}
    moving = {"diffusion": "mobility"}

    def model(ill, transitions):
        return fs.Model(
            domain,
            {"S": fs.Compartment(initial=1, **moving), **ill, "R": fs.Compartment()},
            [
                fs.Progression("*.young", "*.adult", rate="0.8*(1 + x*t)", name="grew"),
                fs.Progression("*.adult", "*.old", rate="0.3 + 2*total('ill')"),
                fs.Birth("S.young", by="*.adult", rate=0.4),
                fs.Death("*.old", rate=0.5),
                *transitions,
            ],
            observe={
                "ill": dict.fromkeys(ill, 1),
                "ill adults": {f"{name}.adult": "x" for name in ill},
                "F": {"infectivity": dict.fromkeys(ill, 1)},
                "cases": {"cumulative": "caught"},
                "grown": {"cumulative": "grew"},
                "recovered": {"cumulative": "recovered"},
            },
            groups=groups,
            parameters=parameters,
            run=RUN,
        )

    calming = {"infectivity": "2*(age < calm) + calmer*(age >= calm)", "traits": {"calm": L.Exponential(1)}}
    aged = model(
        {"I": fs.Compartment(initial="0.2*(1 - x)", **calming, **moving)},
        [
            fs.Infection("S", "I", **contact),
            fs.Progression("I", "R", duration=L.Gamma("stay", shape=2), name="recovered"),
        ],
    )

    ill = {}
    transitions = []
    for group, stay in zip(groups, stays, strict=True):
        acute, calm, acute_later, calm_later = (f"{stage} {group}" for stage in "ABCD")
        initial = {other: "0.2*(1 - x)" if other == group else 0 for other in groups}
        ill[acute] = fs.Compartment(initial=initial, infectivity=2, **moving)
        ill[acute_later] = fs.Compartment(infectivity=2, **moving)
        ill[calm] = ill[calm_later] = fs.Compartment(infectivity="calmer", **moving)
        transitions += [
            fs.Progression(acute, calm, rate=1),
            fs.Progression(acute_later, calm_later, rate=1),
            fs.Progression(acute, acute_later, rate=2 / stay),
            fs.Progression(calm, calm_later, rate=2 / stay),
            fs.Progression(acute_later, "R", rate=2 / stay, name="recovered"),
            fs.Progression(calm_later, "R", rate=2 / stay, name="recovered"),
        ]
    transitions += [fs.Infection(f"S.{group}", f"A {group}", by=list(ill), **contact) for group in groups]
    return aged, model(ill, transitions)
