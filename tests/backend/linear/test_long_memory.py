"""The sums that skip a long transient equal those that follow it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sksysid._core.records import Record
from sksysid._core.system import noiseless
from sksysid._objectives.linear import likelihood
from sksysid._objectives.linear.batches import bundled
from sksysid._objectives.linear.chart import Chart, Structure, predictor_of
from sksysid._objectives.linear.conversion import converted
from sksysid._objectives.linear.information import information
from sksysid.datasets import make_structure


def both_ways(noise, compute, monkeypatch):
    data = make_structure(5200, n_modes=3, random_state=0)
    records = [Record(data.u[rows], data.y[rows]) for rows in np.s_[:2301, 2400:]]
    system = noiseless(data.A, data.B, data.C, data.D)._replace(
        Q=1e-6 * np.eye(6), R=0.01 * np.eye(2), initial_cov=1e4 * np.eye(6)
    )
    system, bundles = converted(system, Structure(noise), 5000), bundled(records)
    assert likelihood.remembers_long(predictor_of(system, noise), *bundles)
    quick = compute(system, bundles)
    monkeypatch.setattr(likelihood, "remembers_long", lambda *_: False)
    return quick, compute(system, bundles)


@pytest.mark.parametrize("noise", ["independent", "innovation", "output"])
def test_the_cost_and_its_gradient(noise, monkeypatch):
    def compute(system, bundles):
        return likelihood.exact_cost(system, bundles, noise)

    quick, slow = both_ways(noise, compute, monkeypatch)
    assert quick[0] == pytest.approx(slow[0], rel=1e-10)
    for ours, theirs in zip(quick[1], slow[1]):
        assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max())


@pytest.mark.parametrize("noise", ["innovation", "output"])
def test_the_information(noise, monkeypatch):
    def compute(system, bundles):
        predictor = predictor_of(system, noise)
        runs = likelihood.run_bundles(predictor, bundles, system)
        return information(Chart(system, Structure(noise)), predictor, runs)

    quick, slow = both_ways(noise, compute, monkeypatch)
    sizes = np.sqrt(np.outer(np.diag(slow), np.diag(slow)))
    assert_allclose(quick / sizes, slow / sizes, atol=1e-4)
