"""Fit a linear model with sksysid or another package, in a process of its own.

The other benchmarks import ``fit_apart``. The peers live in their own environment:

    python -m venv peers && peers/bin/pip install sippy_unipi nfoursid jax-sysid
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

PEERS = "sippy", "nfoursid", "jax-sysid"
HORIZON = 20  # SIPPY's default, used for both subspace packages


def sippy(n_states):
    from sippy_unipi import system_identification

    def fit(u, y):
        options = {"SS_fixed_order": n_states, "SS_D_required": True}
        model = system_identification(y.T, u.T, "N4SID", **options)
        return model.A, model.B, model.C, model.D

    return fit


def nfoursid(n_states):
    import pandas as pd
    from nfoursid.nfoursid import NFourSID

    def fit(u, y):
        frame = pd.DataFrame(np.hstack([y, u])).rename(columns=str)
        names = list(frame)
        method = NFourSID(frame, names[: y.shape[1]], names[y.shape[1] :], HORIZON)
        method.subspace_identification()
        model, _ = method.system_identification(n_states)
        return model.a, model.b, model.c, model.d

    return fit


def jax_sysid(n_states):
    import jax

    jax.config.update("jax_enable_x64", True)
    from jax_sysid.models import LinearModel

    def fit(u, y):
        y_scale, u_scale = y.std(axis=0)[:, None], u.std(axis=0)
        model = LinearModel(n_states, y.shape[1], u.shape[1], feedthrough=True)
        model.fit(y / y_scale.T, u / u_scale)
        A, B, C, D = map(np.asarray, model.ssdata())
        return A, B / u_scale, y_scale * C, y_scale * D / u_scale

    return fit


def ours(name):
    def prepare(n_states):
        from sksysid import GVIConvSmoother, PEMSteadyState

        def fit(u, y):
            if name == "gvi":
                model = GVIConvSmoother(n_states).fit(u, y)
            else:
                model = PEMSteadyState(n_states).fit(u, y)
            return model.A_, model.B_, model.C_, model.D_

        return fit

    return prepare


METHODS = dict(
    zip(PEERS, (sippy, nfoursid, jax_sysid)), gvi=ours("gvi"), pem=ours("pem")
)


def fit_apart(method, u, y, n_states, python, seconds=600, gibibytes=12):
    """``(A, B, C, D), seconds, peak MiB``, or a word on why there is no result."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "data"), u=u, y=y)
        command = [python, __file__, method, folder, str(n_states), str(gibibytes)]
        try:
            run = subprocess.run(
                command, capture_output=True, text=True, timeout=seconds
            )
        except subprocess.TimeoutExpired:
            return f"over {seconds} s"
        if run.returncode:
            if "memory" in run.stderr.lower() or run.returncode == -9:
                return f"over {gibibytes} GiB"
            return "failed: " + "".join(run.stderr.strip().splitlines()[-1:])
        with np.load(Path(folder, "result.npz")) as result:
            return tuple(result[name] for name in "ABCD"), *result["usage"]


def peak_mebibytes():
    """Of this program; ``ru_maxrss`` would count the parent's peak too."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def main(method, folder, n_states, gibibytes):
    resource.setrlimit(resource.RLIMIT_DATA, (int(gibibytes) << 30,) * 2)
    fit = METHODS[method](int(n_states))
    data = np.load(Path(folder, "data.npz"))
    u, y = data["u"], data["y"]
    began = time.perf_counter()
    matrices = dict(zip("ABCD", fit(u, y)))
    usage = time.perf_counter() - began, peak_mebibytes()
    np.savez(Path(folder, "result"), usage=usage, **matrices)


if __name__ == "__main__":
    main(*sys.argv[1:])
