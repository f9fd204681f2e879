"""Write the pickle of the current storage format, which later versions must open.

Run ``python tests/make_stored.py`` once for each new format number, and keep the
files of the older ones.
"""

import pickle
from pathlib import Path

from front_helpers import ESTIMATORS, plant

from sksysid import GVISteadyState, PEMSteadyState
from sksysid._estimators.storage import FORMAT
from sksysid.datasets import make_duffing
from sksysid.models import Duffing, NeuralModel

FOLDER = Path(__file__).parent / "stored"


def case(estimator, u, y):
    """A fitted estimator, a little data, and what it answered when it was stored."""
    estimator.fit(u, y)
    u, y = u[:20].copy(), y[:20].copy()
    return {
        "estimator": estimator,
        "u": u,
        "y": y,
        "simulated": estimator.predict(u),
        "log_likelihood": estimator.log_likelihood(u, y),
    }


if __name__ == "__main__":
    cases = [case(Estimator(1), *plant(200)) for Estimator in ESTIMATORS]
    duffing = make_duffing(200, random_state=0)
    cases.append(case(GVISteadyState(model=Duffing()), duffing.u, duffing.y))
    neural = PEMSteadyState(1, model=NeuralModel((4,)), max_iter=20)
    cases.append(case(neural, *plant(200)))
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"format_{FORMAT}.pickle").write_bytes(pickle.dumps(cases, protocol=4))
