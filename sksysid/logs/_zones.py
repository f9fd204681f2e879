"""The zone or the offset that follows a time of day."""

import re

import numpy as np
import pandas as pd

# Hours ahead of UTC. IST is left out: it is Indian, Irish or Israeli time.
_NAMES = {
    **dict.fromkeys(["Z", "UT", "UTC", "GMT", "WET"], 0),
    **dict.fromkeys(["CET", "MEZ", "WEST", "BST"], 1),
    **dict.fromkeys(["CEST", "MESZ", "EET", "SAST"], 2),
    **{"EEST": 3, "MSK": 3, "SGT": 8, "HKT": 8, "AWST": 8, "JST": 9, "KST": 9},
    **{"ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10},
}
_SHARED = {"CST", "AST"}  # China's and Arabia's too, unless summer time comes with them
_CLOCK = r"\d:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
_OFFSET = r"(?:UTC|GMT)? ?([-+])(\d\d?):?(\d\d)?"
_NAME = r"(?:Z|UTC?|[A-Z]{1,4}[TKZ]|[A-Z][a-z]+/[\w/]+)"
_ZONE = rf" *[(\[]?(?:{_OFFSET}|{_NAME})[)\]]?(?: ?[(\[][^()]*[)\]])?$"


def split_zones(text: pd.Series) -> tuple[pd.Series, pd.Index | None]:
    """The local times, and how far each is ahead of UTC, if the cells say that."""
    local = text.str.replace(f"({_CLOCK}){_ZONE}", r"\1", regex=True)
    if (local == text).all():
        return text, None
    ends = text.str.replace(f"^.*?{_CLOCK}", "", n=1, regex=True).where(local != text)
    codes, found = pd.factorize(ends.fillna(""))
    zones = [zone.strip(" ()[]") for zone in found]
    if len(zones) == 1 and (zones[0] in _SHARED or _hours(zones[0]) is None):
        return local, None  # the intervals are right, wherever that is
    hours = [_hours(zone) for zone in zones]
    if "" in zones and not any(hours):
        hours[zones.index("")] = 0
    if None in hours:
        line = text.index[np.argmax(codes == hours.index(None))]
        raise ValueError(
            f"Line {line} has the time {text[line]!r}, whose zone is not that of the "
            "other lines, and is not known. Write each zone as an offset, such as "
            "+01:00."
        )
    return local, pd.to_timedelta(np.array(hours, float), "h").as_unit("ns")[codes]


def _hours(zone: str) -> float | None:
    if offset := re.match(_OFFSET, zone):
        return int(offset[1] + "1") * (int(offset[2]) + int(offset[3] or 0) / 60)
    return _NAMES.get(re.split(r"[ (\[]", zone)[0])
