"""The one score by which the data choose a model's structure. Lower is better.

A candidate's score is the negative log-likelihood of some rows, in nats, plus its
`penalty`. Scores compare only on the same rows.
"""

from typing import Any

import numpy as np

# Odds of seven to one on the simpler structure. Chance alone lets one parameter beat
# its own penalty on one record in 25, and with these odds on one in 250.
_OPTION_NATS = 2.0
# On a very long record every flaw is significant, so a parameter must also be of some
# use. This is per sample.
_LEAST_GAIN = 1e-5
_FREE_STATES, _FURTHER_GAIN = 8, 4e-3
_MANY_MODAL = 60


def penalty(
    n_samples: float, n_parameters: Any = 0, n_options: Any = 0, delays: Any = ()
) -> Any:
    """Return the nats that a candidate must gain over a model with nothing in it.

    An option is a part that most plants lack: a feedthrough, a zero, a path, a hum.
    ``delays`` are the dead times in samples.

    A parameter costs what the criterion of Hannan and Quinn asks. The Bayesian one
    leaves out weak slow modes, which gain little although they set the static gain.
    """
    each = max(np.log(np.log(n_samples + 10)), _LEAST_GAIN * n_samples)
    late = np.sum(delay_penalty(n_samples, np.asarray(delays, float)))
    return each * n_parameters + _OPTION_NATS * n_options + late


def allowance(n_states: int, are_modes: bool = False) -> float:
    """Return what so many states must gain for each sample, beyond their `penalty`.

    A plant outside the model's class rewards every further state a little. So the ninth
    must cut the one-step error by 0.4 %, the tenth by 0.8 %, and so on. A structure
    has dozens of modes, some of them faint, so theirs rises later.
    """
    if are_modes:
        return (n_states / _MANY_MODAL) ** 4 / 2
    return _FURTHER_GAIN * sum(range(n_states - _FREE_STATES + 1))


def delay_penalty(n_samples: float, delays: np.ndarray) -> np.ndarray:
    """Return the penalty of each dead time, which rises smoothly from none at zero.

    It is a parameter and an option. A longer one is also the best of more candidates,
    and leaves more of a record's first rows without known inputs.
    """
    whole = np.log(np.log(n_samples + 10)) + _OPTION_NATS
    return whole * np.minimum(delays, 1) + np.log1p(delays) + delays / 20
