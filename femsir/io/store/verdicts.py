"""``validation.json``: a validation's verdict, its settings and each of its comparisons."""

from typing import Any

from femsir.io.store.folder import Folder
from femsir.io.store.record import as_json
from femsir.validation.result import Validation

FORMAT = 1

_FACTS = ("verdict", "passed", "summary", "population", "too_few", "lag", "false_alarm", "sensitivity")
_SETTINGS = ("times", "start", "engine", "seed", "simulated", "least_population", "coarse")


def validation_record(validation: Validation) -> dict[str, Any]:
    return {
        "format": FORMAT,
        **{key: getattr(validation, key) for key in (*_FACTS, *_SETTINGS)},
        "runs": [{"population": population, "runs": runs} for population, runs in validation.runs.items()],
        "comparisons": [comparison._asdict() for comparison in validation.comparisons],
    }


def write_validation(folder: Folder, validation: Validation) -> None:
    folder.put("validation", as_json(validation_record(validation)))
