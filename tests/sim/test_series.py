import numpy as np
import pytest

from g2g_env import InputError
from g2g_env.sim import Series


@pytest.mark.parametrize(
    ("times_s", "values", "message"),
    [
        ([np.nan], [1], "must be finite"),
        ([0, np.nan, 2], [1, 1, 1], "must be finite"),
        ([0, np.inf], [1, 1], "must be finite"),
        ([-np.inf, 0], [1, 1], "must be finite"),
        ([0, 1], [1, np.nan], "must be finite"),
        ([0, 5, 5, 3, 1], [1] * 5, "3 s follows 5 s"),
        ([0, 1], [1], "as many times as values"),
        ([], [], "at least one"),
    ],
)
def test_a_bad_series_is_refused_with_its_cause(times_s, values, message):
    with pytest.raises(InputError, match=message):
        Series(times_s, values)


def test_one_point_is_a_constant_and_a_repeated_time_a_jump():
    assert Series([7], [2])([0, 100]).tolist() == [2, 2]
    assert Series([0, 5, 5], [0, 1, 3])([2.5, 6]).tolist() == [0.5, 3]
