"""The steps of a validation: predict, choose the sizes, simulate, judge."""

from dataclasses import replace

import numpy as np

from femsir.arrays import Array
from femsir.fluctuations.result import Fluctuations, fluctuate
from femsir.limit.result import Limit, solve
from femsir.model.run import population_of
from femsir.particles.result import Runs
from femsir.validation.allowances import Allowances
from femsir.validation.comparison import AGREES, DISAGREES, INCONCLUSIVE, TOO_FEW, Comparison
from femsir.validation.districts import district_comparisons
from femsir.validation.gaps import RUNS_FOR_SHAPE, Batch
from femsir.validation.judgement import Judge
from femsir.validation.large_population import large_population_comparisons
from femsir.validation.prediction import Prediction
from femsir.validation.request import MOST_TIMES, Request, thinned
from femsir.validation.response import response_comparisons
from femsir.validation.sizing import POPULATION_RATIO, chosen_size, least_population
from femsir.validation.variants import as_given, at_order, in_shares, solved_like

_MOST_TIMES_WITH_MEMORY = 5  # there each time costs a sweep over the length of an illness
_PILOT_POPULATION = 1000


class Trial:
    """Does the work when it is made, using whichever of the three views are given and fit.

    Attributes:
        simulated, least_population: the larger population, and the least that could show a disagreement.
        batches: the runs, by population.
        coarse: whether most failed comparisons are within the mesh's estimated error.
        too_few: the observables whose Gaussian law is wrong at the user's population.
    """

    def __init__(self, request: Request, limit: Limit | None, noise: Fluctuations | None, made: Runs | None) -> None:
        self._request = request
        self._population = population_of(request.run)
        pilot = made or request.simulate(_PILOT_POPULATION, 1, 0)
        self.engine = pilot.engine

        enough_runs = request.runs is None or request.runs >= RUNS_FOR_SHAPE
        self._prediction = self._predict(limit, noise, correlated=enough_runs and not made)
        self.least_population = least_population(self._prediction)
        self.simulated, runs = chosen_size(pilot, self._population, self.least_population, request.simulated)
        # Runs that were made for another purpose get no costly company if they are too small to tell anything.
        self._with_smaller = not made or self.simulated >= self.least_population
        self._thorough = enough_runs and self._with_smaller
        if self._thorough and made:
            self._prediction = replace(self._prediction, correlated=True)

        self.batches = self._simulate(request.runs or runs, made)
        self.coarse = False
        self.too_few: list[str] = []
        self.judge = self._judge()

        self.comparisons = district_comparisons(self._prediction.limit) + self.judge.comparisons
        if self._thorough:
            self.comparisons += self._responses()
        if self.simulated < self.least_population:
            self.comparisons += large_population_comparisons(request, self._prediction, self.least_population)

    @property
    def verdict(self) -> str:
        verdicts = {comparison.verdict for comparison in self.comparisons}
        if DISAGREES in verdicts:
            return DISAGREES
        if self.too_few:
            return TOO_FEW
        if INCONCLUSIVE in verdicts or not self._thorough or self.simulated < self.least_population:
            return INCONCLUSIVE
        return AGREES

    def _predict(self, limit: Limit | None, noise: Fluctuations | None, correlated: bool) -> Prediction:
        """An engine that lives on the nodes has the order-1 solution as its exact limit."""
        request = self._request
        model = request.model if self.engine == "free" else at_order(request.model, 1)
        if limit:
            limit = solved_like(limit, model, request.progress, request.times)
        else:
            tolerance = None if self.engine == "free" else model.run.tolerance  # which keeps the lattice's own mesh
            limit = solve(model, request.times, tolerance=tolerance, progress=request.progress)
        reused = noise is not None and noise.limit is limit and noise.start == request.run.start
        most_times = _MOST_TIMES_WITH_MEMORY if model.compiled.stays else MOST_TIMES
        frames = np.union1d([0], thinned(np.arange(len(request.times)), most_times))
        return Prediction(noise if noise and reused else self._noise(limit), request.names, frames, correlated, reused)

    def _noise(self, limit: Limit) -> Fluctuations:
        return fluctuate(limit, self._population, start=self._request.run.start, progress=self._request.progress)

    @property
    def _smaller(self) -> int:
        return max(self.simulated // POPULATION_RATIO, 1)

    def _simulate(self, runs: int, made: Runs | None) -> dict[int, Batch]:
        """The larger population, the smaller one, and the user's own if it is below the larger."""
        wanted = [(self.simulated, runs), (self._smaller, 2 * runs), (min(self._population, self.simulated), runs)]
        seeds = np.random.SeedSequence(self._request.seed).generate_state(len(wanted)).tolist()
        batches: dict[int, Batch] = {}
        for (population, count), seed in zip(wanted if self._with_smaller else wanted[:1], seeds, strict=False):
            if population not in batches:
                reuse = made and population == self.simulated
                ensemble = made if made and reuse else self._request.simulate(population, count, seed)
                batches[population] = Batch(self._prediction, self._prediction.samples(ensemble), population)
        return batches

    def _judge(self) -> Judge:
        """Also finds `coarse` and `too_few`."""
        prediction = self._prediction
        shift, scatter = self._errors_of_a_fixed_start() if self._request.run.start == "fixed" else (0.0, 0.0)
        judge = Judge(
            prediction,
            self.batches[self._smaller] if self._with_smaller else None,
            self.batches[self.simulated],
            self.least_population,
            self._request.false_alarm,
            Allowances(prediction, self.simulated, leaping=self.engine == "leap", start=2 * shift),
        )
        own_batch = self.batches[min(self._population, self.simulated)]
        implausible = prediction.implausible(self._population)
        misleading = judge.misleading(own_batch, self._population)

        # The mesh's error can only widen what is allowed, so it is estimated only where that may matter.
        failures = judge.count(DISAGREES, INCONCLUSIVE)
        in_doubt = judge.count(DISAGREES) or (failures and self.simulated >= self.least_population)
        if self.engine == "free" and (in_doubt or (misleading & ~implausible).any()):
            lenient = replace(judge, allowances=self._with_mesh_error(judge.allowances, 2 * scatter))
            self.coarse = lenient.count(DISAGREES, INCONCLUSIVE) < failures / 2
            misleading = lenient.misleading(own_batch, self._population)
            judge = replace(judge, allowances=lenient.allowances.capped())
        self.too_few = [name for name, wrong in zip(prediction.names, misleading | implausible, strict=True) if wrong]
        return judge

    def _errors_of_a_fixed_start(self) -> tuple[Array, Array]:
        """The shift and the variance that rounding at the nodes, and scattering around them, give each observable."""
        limit, names = self._prediction.limit, self._request.names
        exact = solved_like(limit, limit.model, False, np.zeros(1))
        at_start = replace(self._request, particle_model=in_shares(as_given(self._request.model)), times=exact.times)
        runs = at_start.simulate(self.simulated, 8, 0, engine=self.engine)
        shifts = np.abs([runs.mean(name)[0] - exact.series[name][0] for name in names])
        variances = self.simulated * np.array([runs.std(name)[0] for name in names]) ** 2
        return shifts, variances

    def _with_mesh_error(self, allowances: Allowances, scatter: Array | float) -> Allowances:
        prediction, limit = self._prediction, self._prediction.limit
        other_order = 1 if limit.model.domain.order > 1 else 2
        other = solved_like(limit, at_order(limit.model, other_order), self._request.progress)
        allowances = allowances.with_mesh_error(replace(prediction, noise=self._noise(other), reused=False), scatter)
        if self._request.run.start != "fixed":
            return allowances
        # Drawing the places leaves the limit as it is, and needs no mesh.
        fixed = self.batches[self.simulated]
        drawn = self._request.simulate(self.simulated, fixed.runs, 0, start="fixed-counts")
        shift = prediction.samples(drawn).mean(axis=0) - prediction.means - fixed.gaps["mean"].value
        return replace(allowances, start=allowances.start + np.abs(shift))

    def _responses(self) -> list[Comparison]:
        """The linearisation does not depend on the order, so it is checked at the cheaper one."""
        limit, progress = self._prediction.limit, self._request.progress
        times = self._prediction.times[self._prediction.times > 0]
        if not len(times):
            return []
        limit = solved_like(limit, at_order(limit.model, 1), progress, np.union1d([0.0], limit.times))
        return response_comparisons(limit, np.searchsorted(limit.times, times), self._population, progress)
