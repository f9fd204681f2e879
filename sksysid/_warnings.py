"""The package's own warning."""


class IdentificationWarning(UserWarning):
    """The result is finite, but the data or the options give reason to doubt it."""

    __module__ = "sksysid"
