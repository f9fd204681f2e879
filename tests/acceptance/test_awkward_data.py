"""Records as engineers have them: each gives the right model or a clear error."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from front_helpers import (
    all_estimators,
    assert_finite,
    assert_recovers,
    no_warning,
    plant,
    pole_of,
    warns,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from sksysid.models import LinearModel

pytestmark = all_estimators

U, Y, X = plant(with_states=True)


@cache
def clean(Estimator):
    with no_warning():
        return Estimator(1).fit(U, Y)


def two_sensors():
    second = 2 * X + 0.1 * np.random.default_rng(1).standard_normal(1000)
    return np.c_[Y, second]


def test_clean_record(Estimator):
    assert_recovers(clean(Estimator))
    assert clean(Estimator).converged_


def test_extreme_units(Estimator):
    estimator = Estimator(1).fit(U * 1e6, Y * 1e-8)
    assert pole_of(estimator) == pytest.approx(pole_of(clean(Estimator)), abs=1e-6)
    expected = clean(Estimator).score(U, Y)
    assert estimator.score(U * 1e6, Y * 1e-8) == pytest.approx(expected, abs=1e-6)


def test_each_channel_in_its_own_unit(Estimator):
    u, y = np.c_[U, plant(seed=5)[0]], two_sensors()
    plain = Estimator(1).fit(u, y)
    scaled = u * [1e-7, 1e5], y * [1e8, 1e-6]
    estimator = Estimator(1).fit(*scaled)
    assert pole_of(estimator) == pytest.approx(pole_of(plain), abs=1e-6)
    assert estimator.score(*scaled) == pytest.approx(plain.score(u, y), abs=1e-6)


def test_offsets(Estimator):
    estimator = Estimator(1).fit(U + 50, Y + 300)
    assert_recovers(estimator)
    assert_allclose(
        estimator.predict(U + 50), clean(Estimator).predict(U) + 300, atol=1e-4
    )


@pytest.mark.parametrize("dtype", ["int16", "float32", "Int64", "Float64", "read-only"])
def test_other_types(Estimator, dtype):
    counts = np.round(1000 * U), np.round(1000 * Y)
    if dtype == "read-only":
        u, y = (np.frombuffer(a.tobytes()) for a in counts)
    else:
        u, y = ((a if dtype.islower() else pd.Series(a)).astype(dtype) for a in counts)
    predicted = Estimator(1).fit(u, y).predict(u)
    assert predicted.dtype == np.float64
    assert_allclose(predicted, Estimator(1).fit(*counts).predict(counts[0]))
    assert_array_equal(np.array([u, y], dtype=float), counts)


def test_no_noise(Estimator):
    estimator = Estimator(1).fit(*plant(noise=0))
    assert pole_of(estimator) == pytest.approx(0.9, abs=1e-4)
    assert_finite(estimator)


@pytest.mark.parametrize("spare", [Y, 3.0], ids=["copy", "constant"])
def test_redundant_output(Estimator, spare):
    y = pd.DataFrame({"level": Y, "spare": spare})
    with warns("spare"):
        estimator = Estimator(1).fit(U, y)
    assert_recovers(estimator)
    assert estimator.score(U, y) > 0.93
    assert "not rejected" in estimator.summary()


@pytest.mark.parametrize("spare", [U, 3.0], ids=["copy", "constant"])
def test_redundant_input(Estimator, spare):
    u = pd.DataFrame({"valve": U, "spare": spare})
    with warns("spare"):
        estimator = Estimator(1).fit(u, Y)
    assert_allclose(estimator.predict(u), clean(Estimator).predict(U), atol=1e-4)


@pytest.mark.slow_cases("GVI")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_single_sine_cannot_excite_four_states(Estimator):
    u, (w, v) = (
        np.sin(0.3 * np.arange(1000)),
        np.random.default_rng(0).normal(0, 0.1, (2, 1000)),
    )
    y = signal.lfilter([0, 1], [1, -0.9], 0.5 * u + w) + v
    with warns("excit"):
        estimator = Estimator(4).fit(u, y)
    assert_finite(estimator)


def test_outputs_missing_at_random(Estimator):
    y = two_sensors()
    y[np.random.default_rng(2).random(y.shape) < 0.3] = np.nan
    assert_recovers(Estimator(1).fit(U, y))


def test_gap_is_filled_with_a_wider_variance(Estimator):
    y = Y.copy()
    y[400:500] = np.nan
    estimator = Estimator(1).fit(U, y)
    assert_recovers(estimator)
    means, covariances = estimator.smooth(U, y)
    filled = (
        means @ estimator.C_[0] + U * estimator.D_.item() + estimator.output_offset_
    )
    # The unseen process noise has a standard deviation of 0.23.
    assert np.sqrt(np.mean((filled - X)[400:500] ** 2)) < 0.35
    assert covariances[450].item() > 3 * covariances[200].item()


def test_one_output_at_a_fifth_of_the_rate(Estimator):
    y = two_sensors()
    y[np.arange(1000) % 5 > 0, 1] = np.nan
    estimator = Estimator(1).fit(U, y)
    assert_recovers(estimator)
    assert (estimator.C_ @ estimator.B_)[1, 0] == pytest.approx(1.0, abs=0.06)


@pytest.mark.parametrize(
    ("name", "value"), [("u", np.nan), ("u", np.inf), ("y", np.inf), ("y", -np.inf)]
)
def test_wrong_value_is_located(Estimator, name, value):
    data = {key: pd.DataFrame({"a": U, "b": Y}) for key in "uy"}
    data[name].loc[123, "b"] = value
    with pytest.raises(ValueError, match=rf"{name} has .* row 123, column 1 \('b'\)"):
        Estimator(1).fit(**data)


def test_output_that_was_never_measured(Estimator):
    with pytest.raises(ValueError, match=r"every row .* column 1 \('dead'\)"):
        Estimator(1).fit(U, pd.DataFrame({"level": Y, "dead": np.nan}))


def test_experiments_of_unequal_length(Estimator):
    lengths = [700, 250, 50]
    us, ys = zip(*(plant(n, x0=x0, seed=n) for n, x0 in zip(lengths, [8, -15, 20])))
    listed = Estimator(1).fit(list(us), list(ys))
    assert_recovers(listed)
    u, y = np.concatenate(us), np.concatenate(ys)
    stacked = Estimator(1).fit(u, y, records=np.repeat(["c", "a", "b"], lengths))
    indexed = Estimator(1).fit(u, pd.concat(map(pd.Series, ys), keys=list("cab")))
    assert_array_equal(stacked.A_, listed.A_)
    assert_array_equal(indexed.A_, listed.A_)


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(1000), pd.date_range("2024-01-01", periods=1000, freq="s")],
    ids=["fold", "time"],
)
def test_no_transition_across_a_hole(Estimator, index):
    kept = np.r_[0:400, 600:1000]
    estimator = Estimator(1).fit(U[kept], pd.DataFrame({"y": Y}, index).iloc[kept])
    expected = Estimator(1).fit([U[:400], U[600:]], [Y[:400], Y[600:]])
    assert_array_equal(estimator.Q_, expected.Q_)
    assert_recovers(estimator)


def test_many_holes_leave_tiny_records(Estimator):
    kept = np.random.default_rng(0).random(1000) > 0.1
    y = pd.Series(Y, pd.date_range("2024-01-01", periods=1000, freq="s"))
    with warns("tiny records"):
        estimator = Estimator(1).fit(U[kept], y[kept])
    assert_recovers(estimator)


@pytest.mark.parametrize(
    ("seconds", "word"),
    [
        (np.random.default_rng(0).uniform(0.5, 1.5, 1000).cumsum(), "uneven"),
        (np.random.default_rng(0).permutation(1000), "shuffled"),
        (np.arange(1000) // 2, "repeated"),
    ],
    ids=["uneven", "shuffled", "repeated"],
)
def test_unusable_time_index(Estimator, seconds, word):
    with pytest.raises(ValueError, match=f"{word}.*resample"):
        Estimator(1).fit(U, pd.Series(Y, pd.to_datetime(seconds, unit="s")))


def test_channels_as_rows(Estimator):
    for u, y in (
        (U[None], Y[None]),
        (np.array([U, U]), Y[None]),
        (U[None], Y),
        (None, [[*Y]] * 2),
    ):
        with pytest.raises(ValueError, match="transpose"):
            Estimator(1).fit(u, y)
    with pytest.raises(ValueError, match="transpose"):
        clean(Estimator).predict(U[None])


def test_unequal_lengths_or_indexes(Estimator):
    with pytest.raises(ValueError, match="y has 990 rows, but u has 1000"):
        Estimator(1).fit(U, Y[:990])
    with pytest.raises(ValueError, match="different indexes.*u has 0 and y has 5"):
        Estimator(1).fit(pd.Series(U), pd.Series(Y, range(5, 1005)))


@pytest.mark.parametrize(
    "column", ["1,5", pd.date_range("2024-01-01", periods=1000)], ids=["text", "time"]
)
def test_column_that_is_not_a_signal(Estimator, column):
    with pytest.raises(ValueError, match="Column 'odd' of u"):
        Estimator(1).fit(pd.DataFrame({"valve": U, "odd": column}), Y)


def test_columns_in_another_order(Estimator):
    u = pd.DataFrame({"valve": U, "pump": plant(seed=5)[0]})
    with pytest.raises(ValueError, match="must be in the same order"):
        Estimator(1).fit(u, Y).predict(u[["pump", "valve"]])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ten_samples(Estimator):
    with warns("few samples"):
        estimator = Estimator(1).fit(U[:10], Y[:10])
    assert_finite(estimator)
    assert np.isfinite(estimator.predict(U[:10])).all()


@pytest.mark.slow
def test_spikes(Estimator):
    rng, y = np.random.default_rng(3), Y.copy()
    y[rng.choice(1000, 20, replace=False)] += rng.choice([-5.0, 5.0], 20)
    assert_recovers(Estimator(1, model=LinearModel(noise="student-t")).fit(U, y))
