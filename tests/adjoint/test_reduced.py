"""Error bars from the adjoint on a reduced basis, against the full sweep and against exact laws."""

import dataclasses

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import femsir as fs
from femsir.adjoint.reduced import variances as reduced
from femsir.adjoint.reduced.linearisation import Lineariser
from femsir.fluctuations import result
from femsir.limit.system import System
from femsir.space.kernels.convolution import Convolution
from tests.support import LINE, series_error, unstructured
from tests.support.random_models import random_model

K = fs.kernels
BORDERS = [0, 0.2, 0.25, 0.5, 0.8, 1]
NAMES = "abcde"


def districts(cells):
    mesh = skfem.MeshLine1.init_tensor(np.linspace(0, 1, cells + 1))
    places = {name: lambda x, k=k: (BORDERS[k] < x[0]) & (x[0] < BORDERS[k + 1]) for k, name in enumerate(NAMES)}
    return fs.mesh(mesh.with_subdomains(places), order=2)


def epidemic(domain, *, motion=None, infection=None, recovery=None, further=(), groups=None):
    """It starts in the first district. The second is a town."""
    motion = motion or {}
    return fs.Model(
        domain,
        {
            "S": fs.Compartment(initial="1 + 9*region('b')", **motion),
            "I": fs.Compartment(initial="0.01*region('a')", **motion),
            "R": fs.Compartment(**motion),
        },
        [
            fs.Infection("S", "I", **{"rate": 2.5, "kernel": K.Gaussian(0.15)} | (infection or {})),
            fs.Progression("I", "R", **recovery or {"rate": 1}),
            *further,
        ],
        groups=groups,
        observe={"new {region}": {"incidence": "S -> I"}, "ill {region}": {"I": 1}},
    )


def on_reduced_basis(limit, names, start):
    compiled = limit.model.compiled
    operator = compiled.observation_operator(names)
    are_incidences = compiled.observations.are_incidences(*names)
    variances = reduced.ReducedVariances(limit.trajectory.markov, start, operator, are_incidences, progress=False)
    return np.sqrt(np.abs(variances(range(len(names)), limit.times)))


def by_full_sweep(limit, names, start):
    """A covariance never comes from the reduced basis."""
    noise = fs.fluctuate(limit, start=start, population=limit.model.run.population or 1)
    covariances = noise.frame_covariances(names, range(len(limit.times)), len(names))
    return np.sqrt(np.abs(noise.population * np.einsum("tkk->tk", covariances)))


def worst_error(values, exact):
    return max(map(series_error, values.T, exact.T))


@pytest.fixture
def always_worthwhile(monkeypatch):
    """These meshes are too small for a projection to pay."""
    monkeypatch.setattr(reduced, "_FLOPS_AT_A_NODE", 1e9)


GROUPS = {"young": "1 + x", "old": 1}
MIXING = [[0.8, 0.3], [0.3, 0.6]]
NARROWING = K.Gaussian("0.2 - 0.1*(t > 1.5)")
KINDS = {
    "still": ("random", {}),
    "settled": ("fixed", {"motion": {"diffusion": 2e-3, "settled": True}}),
    "groups": ("fixed-counts", {"groups": GROUPS, "infection": {"mixing": MIXING, "normalise": "target"}}),
    "births": ("random", {"further": [fs.Birth("S", rate=0.3), fs.Death(rate="0.1 + 0.1*density()")]}),
    "lockdown": ("random", {"infection": {"rate": "2.5/(1 + 5*total('I'))", "kernel": NARROWING}}),
    "stiff": ("random", {"further": [fs.Progression("R", "S", rate=30)]}),
    "moving stay": ("random", {"recovery": {"duration": fs.laws.Lognormal(1, sd=0.6)}, "motion": {"diffusion": 2e-3}}),
}


@pytest.mark.usefixtures("always_worthwhile")
@pytest.mark.parametrize("kind", KINDS)
def test_the_reduced_basis_agrees_with_the_full_sweep(kind):
    start, parts = KINDS[kind]
    limit = fs.solve(epidemic(districts(100), **parts), [1, 2, 3, 4])
    names = ["I", "new b", "new d", "ill b"]
    values = on_reduced_basis(limit, names, start)
    assert np.isfinite(values).all()
    assert worst_error(values, by_full_sweep(limit, names, start)) < 5e-3


@pytest.mark.slow
@pytest.mark.usefixtures("always_worthwhile")
@pytest.mark.parametrize("seed", range(60))
def test_whatever_is_vouched_for_is_within_one_percent(seed):
    description = random_model(seed).description
    infection = description.observe["new"]["incidence"]
    observe = {"new": {"incidence": {infection: "x < 0.2"}}, "town": {"I": "(x > 0.5)*(x < 0.55)"}}
    model = fs.Model.of(dataclasses.replace(description, domain=fs.torus(LINE, 200), observe=observe))
    limit = fs.solve(model)
    if limit.trajectory.markov is None:
        pytest.skip("this stay needs cohorts")
    values = on_reduced_basis(limit, model.observables, model.run.start)
    exact = by_full_sweep(fs.solve(model, tolerance=1e-7), model.observables, model.run.start)
    assert not (np.abs(values - exact) > 0.01 * exact.max(axis=0) + 1e-9).any()


@pytest.mark.usefixtures("always_worthwhile")
def test_independent_recoveries_are_binomial():
    compartments = {"I": fs.Compartment(initial=1), "R": fs.Compartment()}
    transitions = [fs.Progression("I", "R", rate="3*x")]
    domain = districts(100)
    limit = fs.solve(fs.Model(domain, compartments, transitions, observe={"{region}": {"incidence": "I -> R"}}), [1, 2])
    x = np.linspace(0.25, 0.5, 1001)
    chances = -np.diff(np.exp(-3 * np.outer([0, 1, 2], x)), axis=0)
    exact = np.sqrt(0.25 * (chances * (1 - chances)).mean(axis=1))
    assert on_reduced_basis(limit, ["c"], "fixed")[:, 0] == pytest.approx(exact, rel=2e-3)


@settings(max_examples=8)
@given(
    st.sampled_from([None, K.Gaussian(0.3), lambda x, y: np.exp(x[0] - 2 * y[0])]),
    st.sampled_from(["source", "target", "none"]),
    st.floats(0, 1),
    st.sampled_from([None, MIXING]),
)
def test_the_linearisation_is_what_the_terms_apply(kernel, normalise, exponent, mixing):
    rate = "(1 + density('I'))/(1 + total('I'))"
    infection = {"rate": rate, "kernel": kernel, "normalise": normalise, "exponent": exponent, "mixing": mixing}
    model = epidemic(districts(20), infection=infection, groups=GROUPS, further=[fs.Birth("S", rate="x")])
    system = System(model.compiled, np.array([1.0]), 1e-5)
    state, psi = np.random.default_rng(0).uniform(0.2, 1, (2, *system.initial_state.shape))
    slope, noise = np.zeros((2, *psi.shape, 1))
    for term in system.terms_at(0.3, state):
        term.add_jumps(psi[..., None], slope)
        term.add_feedback(psi[..., None], slope)
        term.add_noise(np.ones(psi.shape[1]), psi[..., None], noise)

    def applied(parts, values):
        return sum(factor * (matrix @ values) for factor, matrix in parts)

    def through(path, values):
        product = path.kernel.transposed if path.is_transposed else path.kernel
        smoothed = product(applied(path.gain, values).T).T
        return applied(path.effect, smoothed) + (through(path.onward, smoothed) if path.onward else 0)

    written_out = Lineariser(system)(0.3, state)
    feedback = sum(through(path, psi) for path in written_out.feedbacks)
    assert applied(written_out.local, psi) + feedback == pytest.approx(slope[..., 0], abs=1e-11)
    assert applied(written_out.noise, psi) == pytest.approx(noise[..., 0], abs=1e-11)


def test_a_convolution_between_functions_is_that_at_the_nodes():
    domain = unstructured(0.15)
    model = fs.sir(domain, infection_rate=1, recovery_rate=1, infected=1, kernel=K.Gaussian(0.2))
    product = model.compiled.discretisation.convolution(model.compiled.infections[0].force.kernel, 0)
    functions = np.maximum(np.random.default_rng(0).normal(-1, 1, (len(domain.nodes), 5)), 0)
    exact = (functions.T * domain.weights) @ product(functions)
    assert product.between(sparse.csc_array(functions)) == pytest.approx(exact, rel=1e-10)


def test_the_dense_matrix_of_a_small_mesh_gives_the_error_bars_of_the_fft(monkeypatch):
    kernel = K.Gaussian(0.2)
    model = fs.sir(unstructured(0.2, 1), infection_rate=2, recovery_rate=1, infected="0.01*x", kernel=kernel)
    convolve = Convolution.__call__
    columns = []

    def counted(self, values):
        columns[-1] += values.size // len(values)
        return convolve(self, values)

    def deviations():
        columns.append(0)
        return np.array(list(fs.fluctuate(limit, 1).series.values()))

    limit = fs.solve(model, range(7))
    monkeypatch.setattr(Convolution, "__call__", counted)
    by_matrix = deviations()
    monkeypatch.setattr("femsir.limit.terms.force._MOST_DENSE_NODES", 0)
    assert by_matrix == pytest.approx(deviations(), rel=1e-8)
    assert columns[0] < columns[1]  # so the matrix was used


@pytest.fixture(scope="module")
def limit():
    return fs.solve(epidemic(districts(1000)), [0, 1, 2, 3, 4, 5])


class TestWhatUsersGet:
    @pytest.fixture
    def work(self, monkeypatch):
        """How many observables each sweep took, on the reduced basis and on the mesh."""
        counts = {"reduced": [], "full": []}
        on_basis = reduced.ReducedVariances.__call__
        on_mesh = result.markov_covariances

        def counted_on_basis(self, observables, times):
            counts["reduced"].append(len(observables))
            return on_basis(self, observables, times)

        def counted_on_mesh(trajectory, start, probes, *others):
            counts["full"].append(next(iter(probes.values())).shape[2])
            return on_mesh(trajectory, start, probes, *others)

        monkeypatch.setattr(reduced.ReducedVariances, "__call__", counted_on_basis)
        monkeypatch.setattr(result, "markov_covariances", counted_on_mesh)
        return counts

    def test_one_district_pays_for_itself_and_a_loop_for_one_more_sweep(self, limit, work):
        noise = fs.fluctuate(limit, 100)
        first = noise.std("new c")
        assert work == {"reduced": [1], "full": []}
        looped = {name: noise.std(name) for name in limit.model.observables}
        assert work == {"reduced": [1, 12], "full": []}
        assert noise.std("new c", time=3) == first[3]
        assert (noise.series["new c"] == first).all()

        together = fs.fluctuate(limit, 100).series
        assert max(series_error(looped[name], together[name]) for name in together) < 5e-3
        assert series_error(first, np.sqrt(np.abs(noise.covariance("new c", "new c")))) < 5e-3
        assert series_error(noise.std({"incidence": {"S -> I": "region('c')"}}), first) < 5e-3

    @pytest.mark.parametrize("weight", [0, 1e-30, 1e30])
    def test_the_size_of_the_weights_does_not_matter(self, limit, weight):
        noise = fs.fluctuate(limit, 100)
        assert noise.std({"I": weight}) == pytest.approx(weight * noise.std("I"), rel=5e-3, abs=0)

    def test_the_spread_of_the_cases_between_the_outputs_takes_no_sweep_on_the_mesh(self, limit, work):
        times = np.array([0, 0.3, 1, 2.5, 4.9])
        variances = fs.fluctuate(limit, 1).variances.of_cases(times)
        assert work["full"] == []
        exact = fs.fluctuate(fs.solve(limit.model, times), 1).covariance("I", "I")
        assert np.sqrt(variances) == pytest.approx(np.sqrt(exact), rel=5e-3)

    def test_a_basis_that_is_too_coarse_is_found_out(self, limit, work, monkeypatch):
        coarse = [resolution._replace(basis=0.9) for resolution in reduced.RESOLUTIONS[:2]]
        monkeypatch.setattr(reduced, "RESOLUTIONS", coarse)
        monkeypatch.setattr("femsir.adjoint.reduced.levels.RESOLUTIONS", coarse)
        noise = fs.fluctuate(limit, 100)
        values = noise.std("new e")
        assert work == {"reduced": [1], "full": [1]}
        assert series_error(values, np.sqrt(np.abs(noise.covariance("new e", "new e")))) < 1e-3

    def test_drift_takes_the_full_sweep(self, work):
        limit = fs.solve(epidemic(districts(1000), motion={"drift": [1e-3]}), np.linspace(0, 0.1, 6))
        assert np.isfinite(fs.fluctuate(limit, 100).std("new a")).all()
        assert work["full"] == [1]

    def test_a_district_that_is_never_reached_has_no_error_bar(self):
        cut_off = {"kernel": K.Disc(0.1), "rate": "2.5*(x < 0.5)"}
        noise = fs.fluctuate(fs.solve(epidemic(districts(1000), infection=cut_off), range(6)), 1)
        assert noise.series["new b"].max() > 0.1
        assert noise.series["ill e"].max() < 1e-8
        assert noise.series["new e"].max() < 1e-8


def test_the_full_sweep_keeps_its_digits_over_a_long_rise():
    """The cases start as a linear birth and death process, whose counts have a known variance."""
    model = fs.sir(
        fs.torus(LINE, 4), infection_rate=8, recovery_rate=0, infected=1e-14, observe={"new": {"incidence": "S -> I"}}
    )
    limit = fs.solve(model, [1, 2, 3])
    before, growth = np.exp(8 * (limit.times - 1)), np.exp(8.0)
    exact = np.sqrt(1e-14 * (before * (before - 1) * (growth - 1) ** 2 + before * growth * (growth - 1)))
    assert fs.fluctuate(limit, 1, start="fixed").std("new") == pytest.approx(exact, rel=6e-3)
