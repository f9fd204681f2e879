"""Train jax-sysid's residual network, in a process of its own.

``black_boxes.py`` runs this file with the peers' interpreter. The model and the
penalties are those of jax-sysid's README, at the width of ``NeuralModel()``. It is
given our linear fit as its start, and that time is not counted.
"""

import pickle
import sys
import time
from pathlib import Path

import jax
import numpy as np
from jax_sysid.models import Model

jax.config.update("jax_enable_x64", True)

WIDTH = 32
N_ADAM, N_LBFGS = 1000, 3000


def state_function(x, u, params):
    A, B, _, _, W1, W2, b1, W3, b2, *_ = params
    return A @ x + B @ u + W3 @ jax.nn.sigmoid(W1 @ x + W2 @ u + b1) + b2


def output_function(x, u, params):
    _, _, C, D, *_, W4, b3, W5, b4 = params
    return C @ x + D @ u + W5 @ jax.nn.sigmoid(W4 @ x + b3) + b4


def train(task):
    """The model, and the processor time that it took."""
    normal = np.random.default_rng(task["seed"]).standard_normal
    (u, y), n = task["train"], len(task["linear"][0])
    n_inputs, n_outputs = u.shape[1], y.shape[1]
    hidden = [normal((WIDTH, n)), normal((WIDTH, n_inputs)), normal(WIDTH)]
    transition = [*hidden, np.zeros((n, WIDTH)), np.zeros(n)]
    output = [
        normal((WIDTH, n)),
        normal(WIDTH),
        np.zeros((n_outputs, WIDTH)),
        np.zeros(n_outputs),
    ]
    began = time.process_time()
    model = Model(
        n, n_outputs, n_inputs, state_fcn=state_function, output_fcn=output_function
    )
    model.init(params=[*task["linear"], *transition, *output])
    model.loss(rho_x0=1e-4, rho_th=1e-4)
    model.optimization(adam_epochs=N_ADAM, lbfgs_epochs=N_LBFGS, iprint=-1)
    model.fit(y, u)
    return model, time.process_time() - began


def main(path):
    task = pickle.loads(path.read_bytes())
    model, seconds = train(task)
    outputs = []
    for u, first_outputs in task["tests"]:
        head = u[: len(first_outputs)]
        x0 = model.learn_x0(head, first_outputs, verbosity=False, LBFGS_refinement=True)
        outputs.append(np.reshape(model.predict(x0, u)[0], (len(u), -1)).tolist())
    path.write_bytes(pickle.dumps((outputs, seconds)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
