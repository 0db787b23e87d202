"""The quick sorts of ingest agree with NumPy's general ones, on every kind of column."""

import numpy as np
import pytest

from tvcox.tasks.ingest.sorting import order_of_ranks, ranks, rising, rising_order

RANDOM = np.random.default_rng(0)
COLUMNS = {
    "days": RANDOM.integers(-5, 3653, 9000).astype(float),
    "days and a half": RANDOM.integers(0, 99, 9000) + 0.5,
    "one fraction that a sample misses": np.insert(RANDOM.integers(0, 9, 9000) * 1.0, 1, 3.5),
    "years": RANDOM.integers(1, 3653, 9000) / 365.25,
    "distinct": RANDOM.normal(size=9000),
    "zeros, gaps and infinities": RANDOM.choice([0.0, -0.0, np.nan, np.inf, -np.inf, 0.1], 9000),
    "many that a sample misses": np.where(np.arange(200_000) % 2, RANDOM.random(200_000), 0.3),
    "codes": RANDOM.integers(3, 200, 9000).astype(np.uint8),
    "one row": np.array([0.25]),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_ranks_and_orders_follow_the_values(name):
    values = COLUMNS[name]
    found, bound = ranks(values)
    assert found.max() < bound
    dense = (np.unique(column, return_inverse=True)[1] for column in (found, values))
    np.testing.assert_array_equal(*dense)
    np.testing.assert_array_equal(values[rising_order(values)], np.sort(values))
    np.testing.assert_array_equal(rising_order(values, True), np.argsort(values, kind="stable"))


@pytest.mark.parametrize("bound", [2, 2**16, 2**16 + 1, 2**32, 2**32 + 1, 2**50])
def test_integers_of_any_width_are_sorted(bound):
    values = np.append(RANDOM.integers(0, bound, 5000), [bound - 1, 0])
    np.testing.assert_array_equal(values[order_of_ranks(values, bound)], np.sort(values))


@pytest.mark.parametrize("count", [1, 5, 600, 1000])
def test_distinct_numbers_are_sorted_however_few(count):
    numbers = RANDOM.permutation(1000)[:count]
    np.testing.assert_array_equal(rising(numbers, 1000), np.sort(numbers))
