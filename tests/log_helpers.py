"""Reading a log that a test spells out."""

import io
import re
import tempfile
import warnings
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

from sksysid.logs import read_csv


def read(content, **options):
    """From a path and from an open file, which must agree."""
    raw = content if isinstance(content, bytes) else content.encode()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "log.csv").write_bytes(raw)
        try:
            frames = read_csv(path, **options)
        except ValueError as error:
            with pytest.raises(ValueError, match=re.escape(str(error))):
                read_csv(io.BytesIO(raw), **options)
            raise
    with warnings.catch_warnings(action="ignore"):
        for frame, again in zip(frames, read_csv(io.BytesIO(raw), **options)):
            if frame is not None:
                assert_frame_equal(frame, again)
    return frames
