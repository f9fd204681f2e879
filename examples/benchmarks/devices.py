"""Two studies of Dutra's paper, on whatever devices JAX finds.

    python examples/benchmarks/devices.py gradients --figure gradients.png
    python examples/benchmarks/devices.py fit

``gradients`` times one objective with its gradient against the number of samples.
``fit`` runs Adam from zeros on 40 states, 16 inputs and 16 outputs. On an accelerator
it first checks a fit of a shorter record against the CPU's.
"""

import argparse
import time
import timeit
from contextlib import suppress
from unittest import mock

import jax
import numpy as np
import pandas as pd

from sksysid import GVIConvSmoother, PEMSteadyState
from sksysid._core.compiler import compiled, double_precision
from sksysid._objectives.errors import mini_batches as error_batches
from sksysid._optimize.adam import Trainer
from sksysid.datasets import make_linear_system
from sksysid.metrics import impulse_response_error_ratio

NULL = {"optimizer": "adam", "init": "zeros"}
CHECKED_SAMPLES = 10**5
gradient = compiled(lambda loss, at, batch: jax.value_and_grad(loss)(at, batch))


def system(n_samples, n_states):
    width = max(round(0.4 * n_states), 1)
    sizes = {"n_states": n_states, "n_inputs": width, "n_outputs": width}
    return make_linear_system(n_samples, **sizes, random_state=0)


def gradient_seconds(estimator, data):
    """Stop a fit where its steps would begin, and time a batch of all the samples."""
    stop = mock.patch.object(Trainer, "run", autospec=True, side_effect=LookupError)
    with stop as run, suppress(LookupError):
        estimator.set_params(batch_size=len(data.y)).fit(data.u, data.y)
    trainer, start = run.call_args.args[:2]
    objective = trainer.objective
    with double_precision():
        batch = jax.tree.map(lambda stacked: stacked[0], objective.batches(0))
        arguments = objective.loss, objective.parts.devices.put(start.variables), batch
        return min(
            timeit.repeat(lambda: jax.block_until_ready(gradient(*arguments)), number=1)
        )


def gradients(arguments):
    """The paper's PEM is one recursion. Ours cuts a batch into runs, side by side."""
    n_states, rows = arguments.states or 10, {}
    for n_samples in 10 ** np.arange(3, round(np.log10(arguments.samples or 1e5)) + 1):
        data, row = system(n_samples, n_states), rows.setdefault(n_samples, {})
        for kind in dict.fromkeys([jax.default_backend(), "cpu"]):
            with jax.default_device(kind):
                smoother = GVIConvSmoother(n_states, M=50, **NULL)
                predictor = PEMSteadyState(n_states, **NULL)
                row[f"GVI, {kind}"] = gradient_seconds(smoother, data)
                row[f"PEM, {kind}"] = gradient_seconds(predictor, data)
                with mock.patch.object(error_batches, "_SHORTEST_RUN", 2 * n_samples):
                    row[f"PEM as one run, {kind}"] = gradient_seconds(predictor, data)
    table = 1000 * pd.DataFrame(rows).T.rename_axis("Samples")
    print("Milliseconds", table.round(2), sep="\n")
    if arguments.figure:
        axes = table.plot(loglog=True, marker="o", ylabel="Milliseconds")
        axes.figure.savefig(arguments.figure)


def fitted(data, n_states, kind):
    began = time.perf_counter()
    with jax.default_device(kind):
        estimator = GVIConvSmoother(n_states, M=50, **NULL).fit(data.u, data.y)
    print(
        f"{len(data.y)} samples, {kind}: {time.perf_counter() - began:.0f} s, "
        f"{estimator.n_iter_} epochs, error ratio "
        f"{impulse_response_error_ratio(data, estimator):.2g}"
    )
    return estimator


def fit(arguments):
    n_states, n_samples = arguments.states or 40, arguments.samples or 10**7
    if (kind := jax.default_backend()) == "cpu":
        print("There is no accelerator, and so nothing to check against the CPU.")
    else:
        data = system(min(n_samples, CHECKED_SAMPLES), n_states)
        own, other = (fitted(data, n_states, each) for each in (kind, "cpu"))
        gap = impulse_response_error_ratio(other, own)
        print(f"Error ratio between the two: {gap:.2g}")
        if not gap < impulse_response_error_ratio(data, other):
            raise SystemExit("The two fits differ by more than the CPU's errs.")
    fitted(system(n_samples, n_states), n_states, kind)


def main():
    studies = {"gradients": gradients, "fit": fit}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--states", type=int)
    parser.add_argument("--samples", type=int, help="or the most of them")
    parser.add_argument("--figure", help="a file for the plot of the gradients' times")
    arguments = parser.parse_args()
    print(jax.devices())
    studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
