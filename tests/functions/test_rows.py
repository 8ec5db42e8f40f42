"""`Rows` behave as one record a row would."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxlap.functions.piecewise import is_square
from cvxlap.functions.rows import join_rows, make_rows, run_numbers


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([0, 1, 5, 300, 1500]), min_size=1, max_size=4), st.integers(0, 10**6))
def test_joining_picking_and_changing(lengths, seed):
    rng, pieces = np.random.default_rng(seed), []
    for length in lengths:
        fields = {"delta": rng.choice([0, 1.0, 2.0], length), "continues": rng.random(length) < 0.5}
        fields = {
            name: each if rng.random() < 0.4 else np.resize(each[:1], length) for name, each in fields.items()
        }
        pieces.append({"offset": rng.normal(size=length), **fields})
    rows = join_rows([make_rows(**piece, lower=-np.inf, upper=np.inf) for piece in pieces])
    plain = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    for index in (slice(None), slice(3, 1200), rng.random(len(rows)) < 0.8, rng.permutation(len(rows))):
        picked, delta = rows[index], plain["delta"][index]
        for name, values in plain.items():
            np.testing.assert_array_equal(picked[name], values[index])
        np.testing.assert_array_equal(picked.records()["delta"], delta)
        np.testing.assert_array_equal(is_square(picked), delta > 0)
        np.testing.assert_array_equal(run_numbers(picked), np.cumsum(~plain["continues"][index]) - 1)
        np.testing.assert_array_equal(picked.changed(weight=delta + 1, delta=7)["weight"], delta + 1)
        np.testing.assert_array_equal(picked.changed(delta=7)["delta"], 7)
    np.testing.assert_array_equal(rows["delta"], plain["delta"])
