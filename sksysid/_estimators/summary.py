"""The text report of a fitted estimator."""

import textwrap
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from sksysid import diagnostics
from sksysid._core.options import CORRELATED, STEADY_NOISE
from sksysid._core.priors import NORMAL_TAILS, REST, STABILITY, STABLE_PREDICTOR
from sksysid._core.thresholds import DRIFT_SETTLINGS, UNINFORMED
from sksysid._display import table_lines
from sksysid._estimators import scoring
from sksysid._estimators.pairs import pair_verdicts
from sksysid._estimators.response_warnings import contradicted_outputs
from sksysid._fit.screening import counted
from sksysid._fitted.result import SpectralFit
from sksysid._uncertainty.covariance import labels_of
from sksysid.diagnostics._criteria import criteria_of
from sksysid.diagnostics._fitted import Evidence, gather
from sksysid.diagnostics._residuals import input_correlation, whiteness
from sksysid.diagnostics._response_test import regression_on
from sksysid.models._curve import as_numbers, curves_in

_WIDTH, _MOST_ROWS = 78, 60
_FAMILIES = {
    "response": "weighted errors of a frequency response",
    "time-varying": "time-varying posterior",
    "steady-state": "steady-state posterior",
    "convolution": "convolution smoother",
    STEADY_NOISE: "convolution smoother, and a steady-state posterior for the noise",
    "prediction": "one-step prediction errors",
    "simulation": "simulation errors",
}
_PRIORS = {
    STABILITY: "stability, which keeps the poles inside the unit circle",
    STABLE_PREDICTOR: (
        "forgetting, which keeps the predictor's poles inside the unit circle"
    ),
    NORMAL_TAILS: "normal tails, as the data show none heavier",
    REST: "rest at the first sample, as the outputs are flat until the inputs move",
}


class Summary(str):
    """Text that shows without quotes at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def summarize(estimator: Any, u: Any, y: Any, records: Any) -> Summary:
    check_is_fitted(estimator)
    outline, has_data = estimator._fitted.outline, u is not None or y is not None
    if outline and outline.summary and not has_data:
        return Summary(outline.summary)
    spectral, judged = estimator._fitted.spectral, []
    if has_data or spectral is None and outline is None:
        evidence = gather(estimator, u, y, records)
        judged = [_quality(evidence), _tests(evidence), _response(evidence)]
    pairs = _pairs(estimator)
    sections = [
        _overview(estimator),
        pairs,
        _unless_long(_parameters(estimator), pairs, "params_ and params_std_"),
        _curves(estimator),
        _unless_long(_modes(estimator), pairs, "diagnostics.modes"),
        [] if spectral is None else _frequencies(spectral, estimator.output_names_),
        *judged,
        [
            line
            for warning in estimator._fitted.warnings
            for line in textwrap.wrap(f"Warning: {warning}", _WIDTH)
        ],
    ]
    title = f"{type(estimator).__name__} with {type(estimator.model_).__name__}"
    body = f"\n{'-' * _WIDTH}\n".join("\n".join(lines) for lines in sections if lines)
    return Summary("\n".join([title, "=" * _WIDTH, body, "=" * _WIDTH]))


def _pairs(estimator: Any) -> list[str]:
    if not np.size(getattr(estimator, "paths_", ())):
        return []
    rows, remark = pair_verdicts(estimator)
    return [*table_lines(rows), *textwrap.wrap(remark, _WIDTH)]


def _unless_long(lines: list[str], pairs: list[str], source: str) -> list[str]:
    """The table of the pairs says more than hundreds of rows would."""
    return (
        [f"See {source} for the rest."] if pairs and len(lines) > _MOST_ROWS else lines
    )


def _overview(estimator: Any) -> list[str]:
    state = "yes" if estimator.converged_ else "NO"
    is_uneven = estimator._clock and not estimator._clock["even"]
    uneven = " (the times are uneven)" if is_uneven else ""
    facts = {
        "Inputs": ", ".join(estimator.input_names_) or "none",
        "Outputs": ", ".join(estimator.output_names_),
        "States": estimator.n_states_,
        "Parameters": estimator.n_parameters_,
        "Samples": estimator.n_samples_ or "none",
        "Sampling time": f"{estimator.dt_:g}{uneven}",
        "Converged": f"{state}, after {estimator.n_iter_} iteration(s)",
    }
    if route := estimator._fitted.route:  # which format 1 did not store
        facts["Family"] = _FAMILIES[route.family]
        if route.cause == CORRELATED:
            facts["Family"] = f"exact, with {CORRELATED}"
        elif (
            estimator._family() in ("steady-state", "convolution")
            and route.family == "time-varying"
        ):
            facts["Family"] += f", which {route.cause} need"
        elif route.family in ("convolution", STEADY_NOISE):
            facts["Family"] += f", M={estimator.M_}"
        facts["Engine"] = route.engine
        facts["Weak priors"] = (
            "; ".join(_PRIORS[name] for name in route.priors) or "none"
        )
    if 0 < np.count_nonzero(getattr(estimator, "input_delay_", 0)) <= _MOST_ROWS // 2:
        delays = (f"{delay:.5g}" for delay in np.ravel(estimator.input_delay_))
        facts["Input delays"] = ", ".join(delays) + " samples"
    if estimator._fitted.filters_outputs:
        facts["Output filters"] = _filters(estimator)
    facts |= estimator._fitted.facts()
    if estimator._fitted.levels is not None:
        facts["Levels"] = "one for each record"
    if estimator.screen and estimator._fitted.spectral is None:
        names = estimator.input_names_, estimator.output_names_
        facts["Screening"] = counted(estimator.screening_, *names) or "nothing found"
    if hasattr(estimator, "lower_bound_"):
        facts["Lower bound"] = f"{estimator.lower_bound_:.6g} per sample"
    return [
        textwrap.fill(f"{name + ':':<16}{fact}", _WIDTH, subsequent_indent=" " * 16)
        for name, fact in facts.items()
    ]


def _filters(estimator: Any) -> str:
    """Outputs that share a filter share its words."""
    names, angles = defaultdict(list), np.linspace(0, np.pi, 4001)
    for name, own in zip(estimator.output_names_, estimator._fitted.filters):
        if own:
            power = own._replace(both_ways=False).power(angles)
            cutoff = angles[np.argmax(np.append(power[:-1], 0) < power[0] / 2)]
            lag = "run both ways" if own.both_ways else f"lag {own.lag:.3g} samples"
            words = f"order {own.order}, cutoff {cutoff / estimator.dt_:.3g} rad/time"
            names[f"{words}, {lag}"].append(name)
    found = (f"{', '.join(own)}: {words}" for words, own in names.items())
    return f"{'; '.join(found)}. The objective is that of the outputs with this undone"


def _parameters(estimator: Any) -> list[str]:
    """Grey-box parameters; for a black box the gains, which no basis changes."""
    estimates, remarks = [], []
    if estimator._fitted.prior_std is not None:
        heading = "Parameter"
        curves, numbers = curves_in(estimator.params_), as_numbers(estimator.params_)
        for name, errors in estimator.params_std_.items():
            values = np.asarray(numbers[name], dtype=float)
            for place in np.ndindex(values.shape):
                label = name + (str(list(place)) if place else "")
                estimates.append((label, values[place], np.asarray(errors)[place]))
        remarks = _priors(estimator._fitted.prior_std, estimates)
        hidden = labels_of({name: own.coef_ for name, own in curves.items()})
        estimates = [own for own in estimates if own[0] not in hidden]
    elif estimator._fitted.traits.linear and estimator.n_features_in_:
        heading = "Static gain"
        if np.abs(np.linalg.eigvals(estimator.A_)).max() >= 1:
            return ["The model is not stable, so it has no static gain."]
        static = diagnostics.frequency_response(estimator, [0.0])
        assert static.magnitude_std is not None
        for (i, j), gain in np.ndenumerate(static.response[0].real):
            label = f"{estimator.input_names_[j]} -> {estimator.output_names_[i]}"
            estimates.append((label, gain, static.magnitude_std[0, i, j]))
        remarks = _open_gains(estimator, estimates)
    if not estimates:
        return []

    rows: list[list[Any]] = [[heading, "estimate", "std. error", "[0.025", "0.975]"]]
    for label, value, error in estimates:
        margin = stats.norm.ppf(0.975) * float(error)
        spread = [float(error), value - margin, value + margin]
        rows.append([label, value, *(["fixed", "", ""] if error == 0 else spread)])
    return table_lines(rows) + remarks


def _curves(estimator: Any) -> list[str]:
    rows = [["Curve", "knots", "effective parameters", "data"]]
    for name, own in curves_in(estimator.params_).items():
        spans = (f"{a:.4g} to {b:.4g}" for a, b in np.atleast_2d(own.data_range_))
        knots = " x ".join(str(len(knots)) for knots in own._knots)
        rows.append([name, knots, f"{own.dof_:.1f}", ", ".join(spans)])
    return table_lines(rows) if len(rows) > 1 else []


def _open_gains(estimator: Any, estimates: list[tuple[str, Any, Any]]) -> list[str]:
    """A mode that outlasts the data makes a gain huge, and its interval meaningless."""
    slowest = np.abs(np.linalg.eigvals(estimator.A_)).max()
    is_slow = slowest ** (estimator.n_samples_ or np.inf) > np.exp(-DRIFT_SETTLINGS)
    names = [name for name, gain, std in estimates if is_slow and 2 * std > abs(gain)]
    remark = (
        f"The static gain is undetermined for {', '.join(names)}: the data are too "
        "short for the slowest mode to settle."
    )
    return textwrap.wrap(remark, _WIDTH) if names else []


def _priors(widths: np.ndarray, estimates: list[tuple[str, Any, Any]]) -> list[str]:
    """How much of each prior's width the data took away."""
    rows: list[list[Any]] = [["Prior on", "prior std.", "std. error", "narrowed by"]]
    uninformed = []
    for (label, _, error), width in zip(estimates, widths):
        if np.isfinite(width):
            share = max(1 - error / width, 0.0)
            rows.append([label, float(width), float(error), f"{100 * share:.0f} %"])
            if share < UNINFORMED:
                uninformed.append(label)
    if len(rows) == 1:
        return []
    remark = f"The data did not inform {', '.join(uninformed)}, so the prior decides."
    return [
        "",
        *table_lines(rows),
        *textwrap.wrap(remark if uninformed else "", _WIDTH),
    ]


def _modes(estimator: Any) -> list[str]:
    if not estimator._fitted.traits.linear:
        return []
    rows: list[list[Any]] = [
        ["Pole", "frequency (rad/time)", "damping", "time constant"]
    ]
    found = diagnostics.modes(estimator)
    errors: Any = (
        found.frequencies_std,
        found.damping_ratios_std,
        found.time_constants_std,
    )
    errors = errors if errors[0] is not None else np.zeros((3, len(found.poles)))
    for pole, values, stds in zip(
        found.poles, np.transpose(found[1:]), np.array(errors).T
    ):
        label = f"{pole.real:.4f}" + (f" +/- {pole.imag:.4f}j" if pole.imag else "")
        cells = (
            f"{v:.5g} ({s:.2g})" if s > 0 else f"{v:.5g}" for v, s in zip(values, stds)
        )
        rows.append([label, *cells])
    return [*table_lines(rows), "Standard errors are in brackets."]


def _frequencies(spectral: SpectralFit, names: list[str]) -> list[str]:
    low, high = spectral.band
    rows = [[name, f"{100 * own:.1f}"] for name, own in zip(names, spectral.misfit)]
    return [
        f"At {spectral.n_frequencies} frequencies from {low:.5g} to {high:.5g}:",
        *table_lines([["Output", "error beyond noise %"], *rows]),
    ]


def _quality(evidence: Evidence) -> list[str]:
    estimator = evidence.estimator
    dataset = evidence.dataset
    scores = {"one-step fit %": scoring.compared(estimator, dataset, 1)}
    if estimator.n_features_in_:
        scores["simulation fit %"] = scoring.compared(estimator, dataset)
    fits = [
        scoring.RSquared(own, dataset.shape).fit_percent() for own in scores.values()
    ]
    rows = [
        [name, *(f"{x:.2f}" for x in own)]
        for name, *own in zip(dataset.output_names, *fits)
    ]

    criteria = criteria_of(evidence)
    kind = "training" if evidence.is_training else "validation"
    return [
        f"On {criteria.n_samples} {kind} samples in {len(dataset.sources)} record(s):",
        *table_lines([["Output", *scores], *rows]),
        f"Log-likelihood {criteria.log_likelihood:.2f}, AIC {criteria.aic:.2f}, "
        f"BIC {criteria.bic:.2f}",
    ]


def _tests(evidence: Evidence) -> list[str]:
    tests = {"White": whiteness(evidence, None)}
    if evidence.estimator.n_features_in_:
        tests["Free of the inputs"] = input_correlation(evidence, None)
    rows: list[list[Any]] = [["Residuals", "chi-square", "dof", "p-value", "at 5 %"]]
    for name, test in tests.items():
        verdict = "rejected" if test.p_value < 0.05 else "not rejected"
        if np.isnan(test.p_value):
            verdict = "too little data"
        rows.append(
            [name, test.statistic, f"{test.dof:.4g}", f"{test.p_value:.3g}", verdict]
        )
    return table_lines(rows)


def _response(evidence: Evidence) -> list[str]:
    estimator = evidence.estimator
    if not estimator.n_features_in_:
        return []
    regression = regression_on(evidence)
    rows: list[list[Any]] = [["Response test", "error %", "p-value", "verdict"]]
    for name, p_value, error, is_wrong in zip(
        estimator.output_names_,
        regression.p_value,
        regression.error,
        contradicted_outputs(estimator, regression),
    ):
        verdict = "contradicted" if is_wrong else "stands"
        if np.isnan(p_value):
            verdict = "too little data"
        rows.append(
            [f"Inputs to {name}", f"{100 * error:.1f}", f"{p_value:.3g}", verdict]
        )
    return table_lines(rows)
