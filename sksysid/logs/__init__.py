"""From a log as it was saved to frames that an estimator takes. It needs pandas."""

try:
    import charset_normalizer as _charset_normalizer  # noqa: F401
    import pandas as _pandas  # noqa: F401
except ImportError as error:
    raise ImportError(
        "sksysid.logs needs pandas and charset-normalizer. Run "
        "'pip install pandas charset-normalizer'."
    ) from error

from sksysid.logs._csv import read_csv
from sksysid.logs._grid import to_grid

__all__ = ["read_csv", "to_grid"]
