"""The package's own warning."""

import inspect
import warnings


class IdentificationWarning(UserWarning):
    """The result is finite, but the data or the options give reason to doubt it."""

    __module__ = "sksysid"


def warn(message: str, category: type[Warning] = IdentificationWarning) -> None:
    """Blame the line that called into the package, however deep this is."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "sksysid",
        "contextlib",
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
