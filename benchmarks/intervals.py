"""How often the 95% intervals of a fit hold the truth, on outbreaks from the exact mesh engine.

python -m benchmarks.intervals well-mixed 100
python -m benchmarks.intervals districts 100
"""

import sys
import warnings

import numpy as np

import femsir as fs
from tests.support import outbreaks


def main(setting="well-mixed", count="100"):
    if setting == "well-mixed":
        make = outbreaks.well_mixed
        priors = outbreaks.PRIORS
    else:
        domain = outbreaks.districts()
        priors = outbreaks.PRIORS | {"reach": fs.laws.Lognormal(20, 15)}

        def make(*arguments, **parameters):
            return outbreaks.on_districts(domain, *arguments, **parameters)

    truth = make().parameters
    start = {name: 1.3 * truth[name] for name in priors}
    estimates = []
    for table in outbreaks.reports(make(), int(count), seed=1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fs.FemsirWarning)
            fitted = fs.fit(make(outbreaks.weekly(table), priors, **start))
        estimates.append(list(fitted.estimates.values()))
    print(fitted.method)
    print("parameter  covered  width / (3.92 rms error)  mean error / rms error")
    for name, (median, _, lower, upper) in zip(priors, np.transpose(estimates, (1, 2, 0)), strict=True):
        error = np.sqrt(np.mean((median - truth[name]) ** 2))
        covered = np.count_nonzero((lower <= truth[name]) & (truth[name] <= upper))
        bias = np.mean(median - truth[name]) / error
        print(f"{name:10} {covered:3}/{count} {np.mean(upper - lower) / (3.92 * error):25.2f} {bias:23.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
