"""What the user of a black-box fit should be told about the data."""

import numpy as np

from sksysid._backend.linear.algebra import inverse_factor, spectral_radius
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.moments import window_gram
from sksysid._backend.linear.predictor import LinearPredictor
from sksysid._backend.starts.search import Search
from sksysid._data.dataset import Dataset
from sksysid._fitting.preparation import Prepared

_VALUES_PER_PARAMETER = 8
_AMPLE_VALUES = 50


def data_cautions(
    prepared: Prepared, dataset: Dataset, n_states: int, n_parameters: int
) -> list[str]:
    n_values = round(prepared.lags.n_samples * prepared.observed_share.sum())
    cautions = _set_aside(prepared, dataset)
    if n_values < _VALUES_PER_PARAMETER * n_parameters:
        cautions.append(
            f"There are few samples for the parameters: {n_values} measured values "
            f"for {n_parameters}. The model may fit the noise. Give more data, or "
            "lower n_states."
        )
    return cautions + _poor_excitation(prepared, dataset, n_states)


def model_cautions(
    search: Search, predictor: LinearPredictor, n_parameters: int
) -> list[str]:
    cautions, lags = [], search.lags
    # On an ample record such a mode is a spare one, and damping it is a full cure.
    ample = lags.n_samples * lags.n_outputs > _AMPLE_VALUES * n_parameters
    if search.needed_damping and not ample:
        cautions.append(
            f"{lags.n_samples} samples cannot show how noise drives the slowest "
            "mode: the best-fitting predictor never forgets its start. A weak prior "
            "damps it as far as the data allow, but predictions may still drift on "
            "new data. Give a longer record, or lower n_states."
        )
    unstable = spectral_radius(predictor.A) > 1 + 10 / lags.n_samples
    if unstable and _acts_at_once(lags, predictor):
        cautions.append(
            "The plant is unstable, so it ran under feedback, and u and y are "
            "related within a sample. If the controller reads y[k] to set u[k], that "
            "biases D and the poles. In that case use LinearModel(feedthrough=False)."
        )
    return cautions


def _acts_at_once(lags: LagData, predictor: LinearPredictor) -> bool:
    """Whether the feedthrough is significant, given the last few samples."""
    n_states = len(predictor.gain)
    D = predictor.matrix[n_states:, n_states:-1]
    if not D.any() or lags.n_windows(4) < 10:
        return False
    n_inputs, scale = lags.n_inputs, inverse_factor(predictor.innovation_cov)
    fresh_input = lags.window_factor(4)[-n_inputs:, -n_inputs:]
    return bool(np.sum((scale @ D @ fresh_input) ** 2) > 9 + 2 * D.size)


def _set_aside(prepared: Prepared, dataset: Dataset) -> list[str]:
    units, cautions = prepared.units, []
    for channel in np.flatnonzero(~units.kept):
        if channel < units.n_outputs:
            cautions.append(
                f"Column {channel} ({dataset.output_names[channel]!r}) of y is "
                "constant, or a copy or combination of the outputs before it. It says "
                "nothing of the dynamics, and is predicted from that relation. Check "
                "the sensor, or remove the column."
            )
        else:
            column = channel - units.n_outputs
            cautions.append(
                f"Column {column} ({dataset.input_names[column]!r}) of u is constant, "
                "or a copy or combination of the inputs before it. Its own effect "
                "cannot be told, and is set to zero. Vary it independently, or remove "
                "the column."
            )
    if not any(y.any() for _, y in prepared.lags.excerpt) and prepared.lags.is_short:
        cautions.append(
            f"Column 0 ({dataset.output_names[0]!r}) of y is constant, so there are no "
            "dynamics to identify. Check the sensor."
        )
    return cautions


def _poor_excitation(prepared: Prepared, dataset: Dataset, n_states: int) -> list[str]:
    """An input of k sines spans 2k dimensions, however long the window."""
    lags, units = prepared.lags, prepared.units
    n_outputs, n_channels = lags.n_outputs, lags.n_outputs + lags.n_inputs
    if not lags.n_inputs:
        return []
    needed = -(-n_states // n_outputs) + -(-n_states // lags.n_inputs)
    longest = max(moments.n_rows for moments in lags.moments)
    width = min(max(8 * needed, 32), lags.moments[0].max_lag, longest // 3)
    if width <= needed:
        return []
    cautions = []
    columns = np.flatnonzero(units.kept[units.n_outputs :])
    for selector, column in zip(np.eye(n_channels)[n_outputs:], columns):
        alone = [
            moments.mapped(np.zeros(n_channels), selector[:, None])
            for moments in lags.moments
            if moments.n_rows >= width
        ]
        gram = window_gram(alone, width)
        sizes = np.linalg.eigvalsh(
            gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
        )
        rank = int(np.sum(sizes > 1e-7 * sizes[-1]))
        if rank < needed:
            cautions.append(
                f"Input {dataset.input_names[column]!r} cannot excite a model of "
                f"order {n_states}: it is persistently exciting of order {rank}, and "
                f"{needed} is needed. The model holds only at the input's frequencies. "
                "Use a richer input, or lower n_states."
            )
    return cautions
