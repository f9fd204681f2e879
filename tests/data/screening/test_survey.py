"""What the survey finds in a record, and what it leaves, before any model is fitted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from sksysid._core.records import Record
from sksysid._data.screening.finds import KINDS, Mends
from sksysid._data.screening.survey import BLOCK_ROWS, survey

SEEDS = pytest.mark.parametrize("seed", range(4))


def sound(seed, n_rows=2000, noise=0.05):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=n_rows)[np.cumsum(rng.random(n_rows) < 0.04)]
    clean = signal.lfilter([0, 0.1], [1, -0.9], u)
    return u, 30 + clean / clean.std() + noise * rng.normal(size=n_rows)


def finds_of(u, y):
    return survey(Record(u[:, None], y[:, None]), KINDS, 0, len(y))


def rows_by_kind(u, y):
    rows = {}
    for find in finds_of(u, y):
        rows.setdefault(find.kind, []).extend(find.rows.tolist())
    return {kind: sorted(own) for kind, own in rows.items()}


def mended(u, y):
    record = Mends.of(finds_of(u, y), 1).applied(Record(u[:, None], y[:, None]), 0)
    return record.u[:, 0], record.y[:, 0]


@pytest.mark.parametrize("noise", [0, 0.001, 0.05, 1])
@pytest.mark.parametrize("n_rows", [30, 300, 3000])
def test_a_sound_record_has_no_find(n_rows, noise):
    for seed in range(5):
        u, y = sound(seed, 3000, noise)
        assert not finds_of(u[:n_rows], y[:n_rows])


@pytest.mark.slow
@SEEDS
def test_spikes_and_dropouts_are_found_to_the_row(seed):
    u, y = sound(seed)
    y[[100, 700, 701, 1500]] += [3, -20, -11, 1e6]
    y[300:304] = y[900] = 0.0
    y[1200:1260] = -9999.0
    assert rows_by_kind(u, y) == {
        "spike": [100, 700, 701, 1500],
        "dropout": [*range(300, 304), 900, *range(1200, 1260)],
    }


@SEEDS
def test_stuck_and_bridged_stretches(seed):
    u, y = sound(seed)
    y[400:700] = y[399]
    y[1200:1501] = np.linspace(y[1200], y[1500], 301)
    assert rows_by_kind(u, y) == {
        "stuck": [*range(400, 700)],
        "bridged": [*range(1201, 1500)],
    }


@SEEDS
def test_a_jump_moves_the_earlier_rows_to_the_later_level(seed):
    u, y = sound(seed)
    jumped = y + 4.0 * (np.arange(len(y)) >= 1234)
    assert rows_by_kind(u, jumped) == {"jump": [1234]}
    assert_allclose(mended(u, jumped)[1], y + 4, atol=0.05)


@SEEDS
def test_a_jump_while_the_sensor_was_stuck(seed):
    u, y = sound(seed)
    spoilt = y + 4.0 * (np.arange(len(y)) >= 1000)
    spoilt[700:1000] = y[699]
    assert rows_by_kind(u, spoilt) == {"stuck": [*range(700, 1000)], "jump": [1000]}
    assert np.nanmax(abs(mended(u, spoilt)[1] - y - 4)) < 0.05


@SEEDS
def test_a_quick_response_behind_a_long_dead_time_is_no_jump(seed):
    u = 1.0 * (np.arange(1500) >= 37)
    y = signal.lfilter([0] * 181 + [0.2], [1, -0.8], u)
    assert not finds_of(u, y + np.random.default_rng(seed).normal(0, 0.02, 1500))


@pytest.mark.parametrize("turn", [2 * np.pi, 360.0])
def test_an_angle_is_unwrapped(turn):
    u, y = sound(0, noise=0.005)
    angle = (y - y[0]) * turn / 2
    wrapped = (angle + turn / 2) % turn - turn / 2
    assert set(rows_by_kind(u, wrapped)) == {"wrap"}
    assert_allclose(mended(u, wrapped)[1], angle, atol=1e-9)


@SEEDS
def test_clipping_under_heavy_noise_leaves_no_bias(seed):
    """To drop the clipped rows would lower the mean of the others."""
    u, y = sound(seed, 4000, noise=0.5)
    top = np.quantile(y, 0.8)
    assert rows_by_kind(u, y.clip(max=top)) == {"clipped": [*np.flatnonzero(y >= top)]}
    found = mended(u, y.clip(max=top))[1]
    assert abs(np.nanmean((found - y)[y >= top])) < 0.1


@pytest.mark.parametrize("period", [2, 3.5, 12])
def test_the_repeats_of_a_slow_sensor_are_held(period):
    u, y = sound(0)
    fresh = np.ceil(np.arange(len(y)) // period * period).astype(int)
    repeats = [*np.flatnonzero(fresh != np.arange(len(y)))]
    assert rows_by_kind(u, y[fresh]) == {"held": repeats}


def test_an_input_spike_is_one_that_no_output_follows():
    u, y = sound(1)
    spiked = u.copy()
    spiked[[500, 1400]] += 40
    assert rows_by_kind(spiked, y) == {"input spike": [500, 1400]}
    assert_array_equal(mended(spiked, y)[0][[500, 1400]], u[[499, 1399]])
    assert not finds_of(spiked, y + signal.lfilter([0, 0.1], [1, -0.9], spiked - u))


@SEEDS
def test_what_the_plant_did_is_kept(seed):
    u, y = sound(seed)
    rng = np.random.default_rng(seed)
    hits = np.zeros(2000)
    hits[[50, 700, 1300]] = 1.0, -2.0, 1.5
    ringing = signal.lfilter([1, 0, -1], [1, -1.6, 0.98], hits)
    stairs = np.repeat(rng.normal(size=200), 10)
    records = {
        "hammer": (hits, ringing + 0.002 * rng.normal(size=2000)),
        "coarse sensor": (u, np.round(2 * y) / 2),
        "on/off": (u, 1.0 * (y > 30)),
        "pure gain": (stairs, 2 * np.roll(stairs, 3)),
    }
    assert not [name for name, record in records.items() if finds_of(*record)]


def test_a_find_across_two_blocks_is_found_once():
    u, y = sound(0, 2 * BLOCK_ROWS)
    y[BLOCK_ROWS - 2 : BLOCK_ROWS + 2] = 0.0
    y[BLOCK_ROWS + 30 :] += 5
    assert rows_by_kind(u, y) == {
        "dropout": [*range(BLOCK_ROWS - 2, BLOCK_ROWS + 2)],
        "jump": [BLOCK_ROWS + 30],
    }
