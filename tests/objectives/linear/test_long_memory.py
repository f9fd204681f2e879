"""The sums that skip a long transient equal those that follow it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksysid._core.records import Record
from sksysid._core.system import noiseless
from sksysid._objectives.linear import likelihood
from sksysid._objectives.linear.batches import batched
from sksysid._objectives.linear.conversion import converted
from sksysid._objectives.linear.coordinates import (
    LocalCoordinates,
    Structure,
    predictor_of,
)
from sksysid._objectives.linear.information import information
from sksysid.datasets import make_structure


def both_ways(noise, compute, monkeypatch):
    data = make_structure(5200, n_modes=3, random_state=0)
    records = [Record(data.u[rows], data.y[rows]) for rows in np.s_[:2301, 2400:]]
    system = noiseless(data.A, data.B, data.C, data.D)._replace(
        Q=1e-6 * np.eye(6), R=0.01 * np.eye(2), initial_cov=1e4 * np.eye(6)
    )
    system, batches = converted(system, Structure(noise), 5000), batched(records)
    assert likelihood.remembers_long(predictor_of(system, noise), *batches)
    quick = compute(system, batches)
    monkeypatch.setattr(likelihood, "remembers_long", lambda *_: False)
    return quick, compute(system, batches)


@pytest.mark.parametrize("noise", ["independent", "innovation", "output"])
def test_the_cost_and_its_gradient(noise, monkeypatch):
    def compute(system, batches):
        return likelihood.exact_cost(system, batches, noise)

    quick, slow = both_ways(noise, compute, monkeypatch)
    assert quick[0] == pytest.approx(slow[0], rel=1e-10)
    for ours, theirs in zip(quick[1], slow[1]):
        assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max())


@pytest.mark.parametrize("noise", ["innovation", "output"])
def test_the_information(noise, monkeypatch):
    def compute(system, batches):
        predictor = predictor_of(system, noise)
        runs = likelihood.run_batches(predictor, batches, system)
        return information(LocalCoordinates(system, Structure(noise)), predictor, runs)

    quick, slow = both_ways(noise, compute, monkeypatch)
    sizes = np.sqrt(np.outer(np.diag(slow), np.diag(slow)))
    assert_allclose(quick / sizes, slow / sizes, atol=1e-4)
