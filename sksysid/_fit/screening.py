"""Screening around a fit: the survey before it, and the model's verdict after."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sksysid._core.options import Criterion
from sksysid._core.records import KEPT_ROWS, Record
from sksysid._core.thresholds import EXPLAINED_SIGMAS, KICK_LINGERS
from sksysid._data.dataset import Dataset, Source
from sksysid._data.screening import finds as kinds
from sksysid._data.screening.finds import STEPS, Find, runs_of
from sksysid._data.screening.survey import survey_source
from sksysid._fitted.result import FittedSystem
from sksysid.models import StateSpaceModel

JUDGED_ROWS = 4 * KEPT_ROWS  # at the head of the data, whose finds the model judges
_FEWEST_LEFT = 20  # values of an output
_EXIT_ROWS = 3


def kinds_for(model: StateSpaceModel, criterion: Criterion) -> frozenset[str]:
    """Return the kinds of find that a model's own errors could confirm."""
    if not (
        traits := model._traits()
    ).additive:  # its outputs may be counts, or anything else
        return frozenset()
    found = set(kinds.KINDS)
    if not traits.linear:  # it may saturate, and do anything at an extreme input
        found -= {kinds.FLAT_TOP, kinds.INPUT_SPIKE}
    if traits.heavy_tails:
        found -= {kinds.SPIKE, kinds.DROPOUT}
    # Forgetting follows a jump, and a model without offsets cannot tell the true level.
    if criterion.forgetting < 1 or not model._has_offsets:
        found -= {kinds.JUMP}
    return frozenset(found)


def surveyed(dataset: Dataset) -> Dataset:
    """Return the records with their finds, if they still wait for a survey."""
    sources = dataset.sources
    if any(source.unscreened for source in sources):
        return with_finds(dataset, [*map(survey_source, sources)])
    return dataset


def with_finds(dataset: Dataset, finds: list[list[Find]]) -> Dataset:
    """Return the records, which now read as if these had not happened to them."""
    sources = [source.mended(own) for source, own in zip(dataset.sources, finds)]
    _check_what_is_left(dataset := replace(dataset, sources=sources))
    return dataset


def confirmed(fit: FittedSystem, dataset: Dataset) -> list[list[Find]]:
    """Return the finds that the fitted model cannot explain.

    It judges those at the head of the data. The later ones of a kind and a channel
    follow the majority, so that a long record is not read again.
    """
    verdicts: dict[int, bool] = {}
    votes: dict[tuple[str, int], int] = defaultdict(int)
    room = JUDGED_ROWS
    for place, source in enumerate(dataset.sources):
        if judged := [find for find in source.finds if find.rows[0] < room]:
            level = 0.0 if fit.levels is None else fit.levels[place]
            head = replace(source, stop=min(source.stop, source.start + room))
            with np.errstate(all="ignore"):
                found = [*_Verdicts(fit, head, level).on(judged)]
            for find, verdict in zip(judged, found):
                verdicts[id(find)] = verdict
                votes[find.kind, find.column] += 1 if verdict else -1
        room -= len(source)

    def stands(find: Find) -> bool:
        majority = votes.get((find.kind, find.column), -(find.kind == kinds.FLAT_TOP))
        return verdicts.get(id(find), majority >= 0)

    return [[*filter(stands, source.finds)] for source in dataset.sources]


class _Verdicts:
    """The one-step predictions of a record from the values that were kept."""

    def __init__(self, fit: FittedSystem, source: Source, level: object) -> None:
        self.system, self.source, self.level = fit.system(), source, level
        self.record = self._read(source.finds)
        self.mean, self.std = self.system.predict(self.record, 1)
        errors = np.ma.masked_invalid(np.abs(self.record.y - self.mean) / self.std)
        # A model that fits poorly explains a wide range of values.
        self.std *= np.maximum(np.ma.median(errors, axis=0).filled(0) / 0.6745, 1)
        self.least_std = np.nanmedian(self.std, axis=0)
        self.measured = self._read(f for f in source.finds if f.kind in STEPS).y

    def on(self, finds: list[Find]) -> Iterator[bool]:
        n_outputs, whole = self.mean.shape[1], {}
        for find in (find.within(0, len(self.record)) for find in finds):
            if find.kind in STEPS or find.column >= n_outputs:
                # An angle's wraps stand or fall together, as do an input's spikes.
                key = find.kind, find.column, find.kind == kinds.JUMP and find.rows[0]
                if key not in whole:
                    whole[key] = self._gains(find)
                yield whole[key]
            elif find.kind == kinds.FLAT_TOP:
                yield self._is_clipped(find)
            else:
                yield find.kind == kinds.CLIPPED or self._is_unexplained(find)

    def _read(self, finds: Iterable[Find]) -> Record:
        record = self.source.mended([*finds]).read()
        return replace(record, y=record.y - self.level)

    def _gains(self, find: Find) -> bool:
        """Whether the model finds the record likelier with this mend than without."""

        def is_same(other: Find) -> bool:
            is_alike = (other.kind, other.column) == (find.kind, find.column)
            return is_alike and (
                find.kind != kinds.JUMP or other.rows[0] == find.rows[0]
            )

        without = self._read(f for f in self.source.finds if not is_same(f))
        with_it, without_it = map(self.system.log_likelihood, (self.record, without))
        return not without_it >= with_it

    def _is_unexplained(self, find: Find) -> bool:
        at = find.rows, find.column
        errors, least = np.abs(self.measured[at] - self.mean[at]), self.least_std[at[1]]
        if find.kind in kinds.STRETCHES:
            # Over a long gap the model grows so unsure that it would explain anything.
            return not np.sqrt(np.mean(errors**2)) < least / 2
        std = np.minimum(self.std[at], max(np.nanstd(self.record.y[:, at[1]]), least))
        return not (np.all(errors < EXPLAINED_SIGMAS * std) or self._lingers(find))

    def _lingers(self, find: Find) -> bool:
        """Whether the next row still shows it, as after a kick to the plant."""
        rows = np.minimum(find.rows[-1] + np.arange(2), len(self.record) - 1)
        last, after = self.measured[rows, find.column] - self.mean[rows, find.column]
        is_kept = not np.isnan(self.record.y[rows[1], find.column])
        return bool(is_kept and after / last > KICK_LINGERS)

    def _is_clipped(self, find: Find) -> bool:
        """Whether the output comes off a flat top when the model's own course does.

        A tank that overflows has lost what went over, and so comes off it early.
        """
        y, mean, std = (a[:, find.column] for a in (self.measured, self.mean, self.std))
        side = np.sign(y[find.rows[0]] - np.nanmean(self.record.y[:, find.column]))
        visits = runs_of(np.isin(np.arange(len(y)), find.rows))
        visits = visits[visits[:, 1] + _EXIT_ROWS < len(y)]
        if not len(visits):
            return False
        excess = np.mean(
            [np.max(side * (mean - y)[start:stop]) for start, stop in visits]
        )
        exits = visits[:, 1]
        early = np.nanmean(side * (mean - self.record.y[:, find.column])[exits])
        error = np.sqrt(np.mean(std[exits] ** 2) / len(exits))
        return bool(abs(early) + 2 * error < excess / 4)


def listed(dataset: Dataset) -> list[Any]:
    """Return ``screening_``, a Bunch for each find."""
    n_outputs, found = len(dataset.output_names), []
    for place, source in enumerate(dataset.sources):
        for find in sorted(source.finds, key=lambda find: find.rows[0]):
            is_output = find.column < n_outputs
            found.append(
                Bunch(
                    kind=kinds.CLIPPED if find.kind == kinds.FLAT_TOP else find.kind,
                    record=place,
                    output=int(find.column) if is_output else None,
                    input=None if is_output else int(find.column - n_outputs),
                    rows=find.rows,
                    measured=find.measured,
                    mended=find.mended,
                    size=float(find.size),
                )
            )
    return found


def finds_in(screening: list[Any], record: int, n_outputs: int) -> list[Find]:
    """Return one record's entries of ``screening_``, as they were before `listed`."""
    return [
        Find(f.kind, column, f.rows, f.measured, f.mended, f.size)
        for f in screening
        if f.record == record
        for column in [n_outputs + f.input if f.output is None else f.output]
    ]


def counted(screening: list[Any], inputs: list[str], outputs: list[str]) -> str:
    """Return how many finds of each kind each channel has, and their rows, as text."""
    n_finds: Counter[tuple[str, str]] = Counter()
    n_rows: Counter[tuple[str, str]] = Counter()
    for find in screening:
        name = inputs[find.input] if find.output is None else outputs[find.output]
        n_finds[name, find.kind] += 1
        n_rows[name, find.kind] += len(find.rows)
    by_channel = defaultdict(list)
    for (name, kind), count in n_finds.items():
        if kind in (*kinds.STRETCHES, kinds.CLIPPED):
            text = f"{n_rows[name, kind]} {kind} rows"
        else:
            text = f"{count} {kind}" + "s" * (count > 1)
        by_channel[name].append(text)
    return "; ".join(f"{', '.join(own)} in {name}" for name, own in by_channel.items())


def _check_what_is_left(dataset: Dataset) -> None:
    lost = np.zeros(len(dataset.output_names) + len(dataset.input_names), int)
    for find in (find for source in dataset.sources for find in source.finds):
        lost[find.column] += np.isnan(find.mended).sum()
    # Only a record that has lost so much needs a count of what was missing before.
    for column in np.flatnonzero(lost > min(dataset.n_samples / 100, _FEWEST_LEFT)):
        n_left, blocks = 0, dataset.blocks()
        while n_left < _FEWEST_LEFT and (block := next(blocks, None)):
            n_left += int(np.sum(~np.isnan(block.y[:, column])))
        if n_left < min(_FEWEST_LEFT, lost[column]):
            own = [find for find in listed(dataset) if find.output == column]
            raise ValueError(
                f"Only {n_left} values of {dataset.output_names[column]!r} are left to "
                "fit. The others were set aside, as the sensor or the logger made them "
                f"and not the plant: {counted(own, [], dataset.output_names)}. Check "
                "the sensor, or leave that output out. If the plant did do this, pass "
                "screen=False."
            )
