"""Forecast a real outbreak from many origins, and score the forecasts.

    python benchmarks/forecasts/score.py ebola FOLDER
    python benchmarks/forecasts/score.py flu FOLDER

FOLDER holds districts.geojson and cases.csv; docs/fitting.md says where those can be had. They are copied beside the
scenario, which reads them from there.
"""

import argparse
import datetime
import shutil
import time
from pathlib import Path

import numpy as np

import femsir as fs
from femsir.inference.results import covers

HERE = Path(__file__).parent
# The first origin and the number of Mondays; and the scores of hhh4 (R's surveillance 1.20.3) at 1 and 4 weeks there.
STUDIES = {
    "ebola": (datetime.date(2014, 9, 1), 26, {1: 3.086, 4: 4.351}),
    "flu": (datetime.date(2007, 12, 31), 16, {1: 1.162, 4: 1.295}),
}


def active_coverage(forecast, horizon):
    """The share of counts within their 90% intervals, in districts that had a case in the four weeks before."""
    covered = []
    for prediction in forecast.predictions:
        observed = prediction.observed[horizon - 1]
        active = (np.nansum(prediction.past[-4:], axis=0) > 0) & ~np.isnan(observed)
        covered.append(covers(prediction.quantiles[horizon - 1], observed, 0.9)[active])
    return np.concatenate(covered).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    for name in ("districts.geojson", "cases.csv"):
        shutil.copyfile(arguments.folder / name, HERE / name)

    first, count, hhh4 = STUDIES[arguments.study]
    origins = [first + datetime.timedelta(weeks=week) for week in range(count)]
    began = time.perf_counter()
    forecast = fs.forecast(fs.load(HERE / f"{arguments.study}.toml"), 4, origins, progress=True)
    print(f"{count} origins in {time.perf_counter() - began:.0f} s, by {forecast.method}")
    print("at the last origin:", {name: round(value, 3) for name, value in forecast.predictions[-1].parameters.items()})
    print("weeks  femsir  persistence   hhh4  90% coverage where there were cases")
    for score in forecast.scores:
        if score.horizon in hhh4:
            scores = f"{score.wis:7.3f} {score.baseline_wis:12.3f} {hhh4[score.horizon]:6.3f}"
            print(f"{score.horizon:5} {scores}  {active_coverage(forecast, score.horizon):.1%}")


if __name__ == "__main__":
    main()
