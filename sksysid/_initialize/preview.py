"""What must be settled before the pass over the data: dead times, levels, feedback."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sksysid._core.delays import delay_inputs
from sksysid._core.records import KEPT_ROWS, Reader, Record, excerpt
from sksysid._core.resources import one_blas_thread
from sksysid._core.thresholds import LEVELS_APART
from sksysid._core.units import Units
from sksysid._data.dataset import Source
from sksysid._data.screening.survey import survey_source
from sksysid._initialize.baseline import Baseline
from sksysid._initialize.transfer_paths import ApartFit, TransferPath

MOST_PATHS = 16  # inputs times outputs, up to which each path's order is searched
_FEWEST_ROWS, _MOST_RECORDS = 24, 8
_LEVEL_RECORDS = 32
_LATEST_ONSET = 32 * KEPT_ROWS  # the row up to which an idle input is waited for


class Preview(NamedTuple):
    """What some rows show. The paths are those of each output, behind the delays."""

    delays: np.ndarray
    is_fed_back: bool = False  # so that a feedthrough would learn the controller
    has_white_inputs: bool = False
    paths: list[list[TransferPath]] | None = None


def preview(
    sources: list[Source], delays: np.ndarray | None, direct: bool | None, at_rest: bool
) -> Preview:
    """Look at the head of the longest records. None is a setting left to the data.

    An input that idles there is judged on the rows where it first moves.
    """
    longest = sorted(sources, key=len, reverse=True)[:_MOST_RECORDS]
    lengths = map(len, excerpt(longest, KEPT_ROWS))
    records = [screened(source, 0, n) for source, n in zip(longest, lengths)]
    found = _preview(records, delays, direct, at_rest)
    if delays is None and len(source := longest[0]) > KEPT_ROWS:
        u = records[0].u[: KEPT_ROWS // 2]
        for j in np.flatnonzero((u == u[0]).all(axis=0)):
            chunks = (span for span in source.chunks() if span[0] < _LATEST_ONSET)
            moves = ((a, source.read(a, b).u[:, j] != u[0, j]) for a, b in chunks)
            if onset := next((a + own.argmax() for a, own in moves if own.any()), 0):
                start = onset - KEPT_ROWS // 8
                later = [screened(source, start, start + KEPT_ROWS)]
                found.delays[j] = _preview(later, None, direct, False).delays[j]
                found = found._replace(paths=None)
    return found


def delays_of(record: Record) -> np.ndarray:
    """Return each input's dead time in whole samples, from the head of a record."""
    return _preview([record.read(0, KEPT_ROWS)], None, False, False).delays


def has_levels(sources: Sequence[Reader], delays: np.ndarray) -> bool:
    """Whether the heads of the records lie at levels of their own."""
    if len(sources) < 2 or _are_pieces(sources[: 2 * _LEVEL_RECORDS]):
        return False
    sources = sorted(sources, key=len, reverse=True)[:_LEVEL_RECORDS]
    records = [screened(own, 0, 2 * KEPT_ROWS // len(sources)) for own in sources]
    records = [record for record in records if not np.isnan(record.y).all(axis=0).any()]
    if len(records) < 2 or len(records[0]) < _FEWEST_ROWS:
        return False
    units = Units.of_records(records)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"), one_blas_thread():
        baseline = Baseline([*map(units.scaled_record, records)])
        return baseline.has_levels(delays[units.kept[units.n_outputs :]])
    return False


def _are_pieces(sources: Sequence[Reader]) -> bool:
    """Whether many records each go on where the last ended, as between lost rows.

    A slow plant would pass for a level of each.
    """
    if len(sources) <= _MOST_RECORDS:
        return False
    heads = [own.read(0, _FEWEST_ROWS).y for own in sources]
    lasts = np.vstack([own.read(len(own) - 1, len(own)).y for own in sources])
    leaps = np.array([y[0] for y in heads[1:]]) - lasts[:-1]
    moves = np.vstack([np.diff(y, axis=0) for y in heads])
    leap, move, spread = (
        np.ma.median(np.ma.masked_invalid(np.abs(own)), axis=0)
        for own in (leaps, moves, lasts - np.ma.masked_invalid(lasts).mean(axis=0))
    )
    return bool(np.all(np.ma.filled(leap <= 2 * move + LEVELS_APART * spread, False)))


def screened(source: Reader, start: int, stop: int) -> Record:
    """Return some rows as the pass will see them, if it is yet to screen them."""
    if not (isinstance(source, Source) and source.unscreened):
        return source.read(start, stop)
    u, y = source.read(start, stop)
    part = replace(source, u=u, y=y, start=0, stop=len(y), level=None)
    return part.mended(survey_source(part)).read()


def _preview(
    records: list[Record], delays: np.ndarray | None, direct: bool | None, at_rest: bool
) -> Preview:
    n_inputs, units = records[0].u.shape[1], Units.of_records(records)
    found = Preview(np.zeros(n_inputs, int) if delays is None else delays)
    kept = units.kept[units.n_outputs :]
    if not kept.any() or len(records[0]) < _FEWEST_ROWS:
        return found
    records = [units.scaled_record(r) for r in records if len(r) >= _FEWEST_ROWS]
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"), one_blas_thread():
        baseline = Baseline(records)
        is_fed_back = direct is None and baseline.is_fed_back()
        directs: tuple[bool, ...] = (False, True) if direct is None else (direct,)
        directs = directs[: 1 if is_fed_back else 2]
        is_white = baseline.has_white_inputs
        found = found._replace(is_fed_back=is_fed_back, has_white_inputs=is_white)
        if is_white and (delays is not None or baseline.responds_at_once(directs[-1])):
            return found._replace(
                is_fed_back=is_fed_back and not found.delays[kept].all()
            )
        if delays is not None:
            records = [Record(delay_inputs(u, delays[kept]), y) for u, y in records]
            paths = searched_paths(records, at_rest, directs, 0)
            is_fed_back &= not delays[kept].all()
            return found._replace(is_fed_back=is_fed_back, paths=paths)
        paths = searched_paths(records, at_rest, directs, len(records[0]) // 3)
        # An input is as late as its first effect on any output.
        firsts = [
            min((path.delay for path in own if path.order), default=0)
            for own in zip(*paths)
        ]
        found.delays[kept] = late = baseline.lengthened(
            baseline.shortened(np.array(firsts))
        )
        behind = [
            [path._replace(delay=max(path.delay - d, 0)) for path, d in zip(own, late)]
            for own in paths
        ]
        is_fed_back &= not late.all()
        return found._replace(is_fed_back=is_fed_back, paths=behind)
    return found


def output_fits(
    records: list[Record], at_rest: bool, directs: tuple[bool, ...]
) -> list[ApartFit]:
    """Return a fit of each output, which has yet to find its paths."""
    return [
        ApartFit([Record(u, y[:, [i]]) for u, y in records], at_rest, directs)
        for i in range(records[0].y.shape[1])
    ]


def searched_paths(
    records: list[Record], at_rest: bool, directs: tuple[bool, ...], longest: int
) -> list[list[TransferPath]]:
    fits = output_fits(records, at_rest, directs)
    is_thorough = len(fits) * records[0].u.shape[1] <= MOST_PATHS
    return [
        fit.search(longest, is_thorough)
        if len(fit.rows) >= _FEWEST_ROWS // 2
        else fit.paths
        for fit in fits
    ]
