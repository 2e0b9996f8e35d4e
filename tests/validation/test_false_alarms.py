import pytest

import femsir as fs
from tests.support.random_models import random_model


@pytest.mark.slow
def test_at_most_three_of_a_hundred_random_correct_models_disagree():
    alarms = []
    for seed in range(100):
        model = random_model(seed)
        simulated = None if model.run.engine == "leap" else 8000
        found = fs.validate(model, runs=20, simulated=simulated, seed=seed)
        if not found.passed:
            alarms.append(f"{seed}: {found}")
    assert len(alarms) <= 3, alarms
