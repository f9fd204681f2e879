"""One fit as every engine sees it: the model, the data, and what is optimised."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Criterion, Options, Reader, Record, stacked
from sksysid._backend.core.layout import Layout
from sksysid._backend.core.model import Params, Snapshot
from sksysid._backend.core.priors import FORGETTING
from sksysid._backend.core.taps import WIDTH, with_taps
from sksysid._backend.core.units import Units
from sksysid._backend.core.window import Window
from sksysid._backend.linear.chart import Noise, Structure
from sksysid._backend.linear.lag_data import LagData
from sksysid._backend.linear.patches import Gaps
from sksysid._backend.objectives.elbo import Rules, make_rules

_VARIATIONAL = ("time-varying", "steady-state", "convolution")
_NOISE_OF: dict[str, Noise] = {"prediction": "innovation", "simulation": "output"}


@dataclass(frozen=True)
class Problem:
    """A black box is fitted in its ``units``, with its inputs already delayed.

    A grey box is fitted in the user's units. A stream has ``lags``, but no readers.
    """

    model: Snapshot
    options: Options
    readers: list[Reader]
    units: Units
    observed: np.ndarray  # the share of each output's samples
    delays: np.ndarray  # of each input, in samples
    lags: LagData | None = None  # of a black box
    gaps: Gaps | None = None  # in the records behind those
    priors: tuple[str, ...] = ()  # the weak ones that are in force
    bare_layout: Layout | None = None  # a black box has none until it has a start
    uneven: bool = False  # whether the times are
    n_inserted: int = 0  # rows that only cut long intervals into pieces
    varying: str = ""  # what, beside gaps, makes the posterior differ between samples
    # For a grey box with dead time: the records before their taps, the rows left out
    # of each, and values for further starts.
    untapped: tuple[Record, ...] = ()
    skipped: int = 0
    other_starts: tuple[Params, ...] = ()
    past: tuple[Reader, ...] = ()  # all that forgetting weighs; the rest is the latest

    @property
    def layout(self) -> Layout:
        """Which parameters are free, their bounds, and their starting values."""
        assert self.bare_layout is not None
        return self.bare_layout

    @property
    def params(self) -> Params:
        return self.layout.unflatten(self.layout.values)

    @cached_property
    def records(self) -> list[Record]:
        return [reader.read() for reader in self.readers]

    @cached_property
    def lengths(self) -> list[int]:
        if self.readers or self.lags is None:
            return [len(reader) for reader in self.readers]
        return [moments.n_rows for moments in self.lags.moments]

    @property
    def has_gaps(self) -> bool:
        return bool((self.observed < 1).any())

    @property
    def variational(self) -> bool:
        return self.options.criterion in _VARIATIONAL

    @property
    def family(self) -> Criterion:
        """A gap widens the posterior around it, which shared factors cannot express."""
        varies = self.variational and (self.has_gaps or self.varying)
        return "time-varying" if varies else self.options.criterion

    @property
    def exact_errors(self) -> bool:
        """Whether the errors are a Kalman filter's, not those of a constant gain.

        That integrates the first state out, and bridges gaps exactly.
        """
        black_box = self.lags is not None
        return black_box and self.model.source._exact and self.family == "prediction"

    @property
    def structure(self) -> Structure:
        """The linear systems that a black box, or its linear part, ranges over."""
        model, noise = self.model.source, _NOISE_OF.get(self.family, "independent")
        return Structure(
            noise,
            model.feedthrough,
            model.offset,
            self.priors,
            model._at_rest,
            FORGETTING not in self.priors,
        )

    @cached_property
    def window(self) -> Window:
        mean = np.zeros(self.units.kept.sum()) if self.lags is None else self.lags.mean
        M, boundary = self.options.M, self.options.boundary
        assert M is not None
        if boundary == "auto" and not self.by_batches:
            boundary = "free"
        elif boundary == "auto":  # a batch has no variables of its own
            kept = sum(n - 2 * M for n in self.lengths if n >= 2 * M + 2)
            boundary = "margin" if 2 * kept >= sum(self.lengths) else "extrapolate"
        return Window.of(self.lengths, M, boundary, mean)

    @property
    def by_batches(self) -> bool:
        networks = self.model.source._networks or self.options.smoother_hidden
        return self.options.optimizer == "adam" or bool(networks)

    @property
    def profiled(self) -> bool:
        """Whether the posterior follows from the parameters, and is no variable."""
        model = self.model.source
        suits = model._additive and not (model._black_box or self.by_batches)
        return suits and self.options.optimizer == "auto"

    def signals(self, record: Record) -> np.ndarray:
        """``[y; u]`` in ``units``, which is what a kernel filters."""
        record = replace(record, u=self.inputs_of(record))
        u, y = self.units.scaled_record(record) if self.lags is None else record
        return np.hstack([y, u])

    def inputs_of(self, record: Record) -> np.ndarray:
        """Behind the whole samples of any dead time."""
        if record.taps is None:
            return record.u
        inputs = np.arange(len(self.delays))
        return record.taps[:, inputs, self.delays - record.first_lags[inputs]]

    def rules(self, n_states: int) -> Rules:
        settings = self.options.quadrature, self.options.n_points, self.options.seed
        return make_rules(self.model.source, n_states, *settings)

    def frozen(self, params: Params, priors: tuple[str, ...] = ()) -> "Problem":
        """With a model that can be compiled, for parameters of these shapes."""
        row = self.readers[0].read(0, 1)
        model = self.model.source._frozen(params, row.typical_step(), row.y.shape[1])
        return replace(self, model=Snapshot(model, priors))

    def at(self, params: Params) -> "Problem":
        return replace(self, bare_layout=self.layout.at(params))

    def delays_at(self, params: Params) -> np.ndarray:
        return self.model.source._delays_at(params, len(self.delays))

    def tapped_at(self, params: Params, width: int = WIDTH) -> "Problem":
        """With the taps around the dead times of these parameters, if there are any."""
        if not self.untapped:
            return self
        delays = self.delays_at(params)
        records = [
            with_taps(r, delays, width).read(self.skipped) for r in self.untapped
        ]
        whole = delays[: len(self.delays)].astype(int)
        return replace(self.on(records), delays=whole)

    def on(self, records: list[Record]) -> "Problem":
        """The same problem on a part of the data."""
        observed = np.mean(~np.isnan(stacked(records).y), axis=0)
        return replace(self, readers=[*records], observed=observed, gaps=None)

    def with_options(self, **changes: Any) -> "Problem":
        return replace(self, options=replace(self.options, **changes))
