import numpy as np
import pytest

from megastation.kernels.checks import check_choice, check_count


@pytest.mark.parametrize("value", [0, np.int64(9), True, 2.0, "2", None, [2]])
def test_a_count_is_a_whole_number_in_its_range(value):
    check_count("n", np.uint8(8), 1, 8)
    with pytest.raises(ValueError, match=r"^n is [^(]*; it must be a whole number, from 1 to 8$"):
        check_count("n", value, 1, 8)


@pytest.mark.parametrize("value", ["c", None, ["a"], np.zeros(2)])
def test_a_choice_is_one_of_those_listed(value):
    check_choice("kind", "a", {"a": 1, "b": 2})
    with pytest.raises(ValueError, match=r"it must be one of a, b$"):
        check_choice("kind", value, {"a": 1, "b": 2})
