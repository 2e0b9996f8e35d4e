import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femsir.limit.accuracy.richardson import estimate, trend

growths = st.floats(1.25, 2.2)


def power_law(rate, *steps):
    finenesses = np.cumprod([10.0, *steps])
    errors = finenesses**-rate
    return finenesses.tolist(), list(-np.diff(errors)[:, None]), errors[-1]


@given(st.floats(1, 6), growths, growths)
def test_a_power_law_is_recognised_and_its_error_is_not_understated(rate, first, second):
    finenesses, differences, error = power_law(rate, first, second)
    found = estimate(finenesses, differences, np.array([1]), np.array([6]))
    assert 0.8 * rate < found.rates[0] <= rate
    assert found.errors[0] >= 0.99 * error
    assert estimate(finenesses[1:], differences[1:], np.array([1]), np.array([6])).errors[0] >= 0.99 * error


def test_two_meshes_that_agree_by_chance_are_not_believed():
    assert estimate([10, 13, 17], [np.array([1e-2]), np.array([1e-7])], np.array([1]), np.array([4])).errors[0] > 1e-6


def test_the_trend_of_a_jump_is_one_half():
    finenesses, differences, _ = power_law(0.5, 2, 2, 2, 2)
    assert trend(finenesses, differences).rates[0] == pytest.approx(0.5)
