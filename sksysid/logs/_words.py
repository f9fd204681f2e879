"""What the text in a cell looks like."""

PLAIN_SIGNS = str.maketrans("\u00a0\u202f\u2212\u2013", "  --")

_SPACED = r"\d{1,3}(?:[' ]\d{3})+"
NUMBER = rf"[-+]?(?:{_SPACED}(?:[.,]\d*)?|[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?)"
MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"]
SWITCHES = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}

# The start of a date or of a duration, or a time of day, alone or after any date.
TIME = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d\d|\d{4}-\d\d(?:-|$)|\d+ days?\b"
    r"|(?:.*\d\D+|\W*)\d+:\d\d"
    r"|\d\d?[- ][A-Za-z]{3,9}[- ]\d\d|[A-Za-z]{3,9} \d\d?,? \d{4}"
)


def key_of(name: str) -> str:
    """A name, whatever its letter case and spacing."""
    return " ".join(name.casefold().split())
