"""Compiled functions applied to any number of rows.

Rows go through in chunks of one fixed size, so a function compiles once, whatever the
lengths of the records, and its working memory does not grow with them.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

CHUNK = 256


def chunk_rows(n_rows: int) -> Iterator[tuple[np.ndarray, int]]:
    """The rows of each chunk, and how many are real. Padding repeats the last row."""
    for start in range(0, n_rows, CHUNK):
        rows = np.minimum(np.arange(start, start + CHUNK), n_rows - 1)
        yield rows, min(CHUNK, n_rows - start)


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def concatenate(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def scan_rows(function: Callable[[Any, Any], Any], carry: Any, inputs: Any) -> Any:
    """The stacked outputs of ``carry, outputs = function(carry, chunk of inputs)``."""
    n_rows = len(jax.tree.leaves(inputs)[0])
    outputs = []
    for rows, _ in chunk_rows(n_rows):
        carry, output = function(carry, take(inputs, rows))
        outputs.append(output)
    return take(concatenate(outputs), slice(n_rows))


def map_rows(function: Callable[[Any], Any], inputs: Any) -> Any:
    """The stacked outputs of ``function(chunk of inputs)``."""
    return scan_rows(lambda _, chunk: (None, function(chunk)), None, inputs)


def padded_length(length: int, least: int = 64, per_octave: int = 4) -> int:
    """One of a few lengths in each octave, so that compiled code is reused."""
    grain = max(least, 2 ** length.bit_length() // (2 * per_octave))
    return length + -length % grain
