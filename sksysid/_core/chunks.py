"""Compiled functions applied to any number of rows.

Rows go through in chunks of one fixed size, so a function compiles once, whatever the
lengths of the records, and its working memory does not grow with them.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

import jax
import numpy as np

CHUNK = 256
_AHEAD = 3  # chunks that are under way while one is read


def chunk_rows(n_rows: int) -> Iterator[tuple[np.ndarray, int]]:
    """The rows of each chunk, and how many are real. Padding repeats the last row."""
    for start in range(0, n_rows, CHUNK):
        rows = np.minimum(np.arange(start, start + CHUNK), n_rows - 1)
        yield rows, min(CHUNK, n_rows - start)


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def concatenate(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def gathered(chunks: Iterable[Any], n_rows: int) -> Any:
    """The rows of chunks that are made on demand. Only a few exist at a time."""
    waiting: deque[Any] = deque()
    whole, start = None, 0
    for chunk in chain(chunks, [None] * _AHEAD):
        waiting.append(chunk)
        if len(waiting) > _AHEAD:
            parts, kind = jax.tree.flatten(waiting.popleft())
            whole = whole or [np.empty((n_rows, *p.shape[1:]), p.dtype) for p in parts]
            for rows, part in zip(whole, parts):
                rows[start : start + CHUNK] = np.asarray(part)[: n_rows - start]
            start += CHUNK
    return jax.tree.unflatten(kind, whole or [])


def scan_rows(function: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
    """The stacked outputs of ``carry, outputs = function(carry, chunk of inputs)``."""
    n_rows = len(jax.tree.leaves(inputs)[0])

    def outputs(carry: Any) -> Iterator[Any]:
        for rows, _ in chunk_rows(n_rows):
            carry, output = function(carry, take(inputs, rows))
            yield output

    return gathered(outputs(carry), n_rows)


def map_rows(function: Callable[[Any], Any], inputs: Any) -> Any:
    """The stacked outputs of ``function(chunk of inputs)``."""
    return scan_rows(lambda _, chunk: (None, function(chunk)), None, inputs)


def padded_length(length: int, least: int = 64, per_octave: int = 4) -> int:
    """One of a few lengths in each octave, so that compiled code is reused."""
    grain = max(least, 2 ** length.bit_length() // (2 * per_octave))
    return length + -length % grain
