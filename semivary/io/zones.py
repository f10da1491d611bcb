"""Time zones by names that any machine can read."""

from __future__ import annotations

import datetime
import itertools
import re
import zoneinfo
from collections.abc import Iterator
from typing import Any

import pandas as pd

from semivary.errors import SemivaryError

#: A zone's name must give the same clock times from this long before the dates to this long after.
_MARGIN = pd.Timedelta(days=3653)


def zone_name(dates: Any) -> str | None:
    """A name from the IANA database, or a fixed offset, that gives the same clock times."""
    zone = getattr(dates, "tz", None)
    if zone is None:
        return None
    known = dates.tz_convert("UTC").dropna()
    for margin in (_MARGIN, _MARGIN / 10):  # a rule of the user's may hold only near the dates
        probe = known.append(pd.date_range(known.min() - margin, known.max() + margin, 4000))
        clock = probe.tz_convert(zone).tz_localize(None)
        offset = str(datetime.timezone(clock[0] - probe[0].tz_localize(None)))
        for name in itertools.chain([_spelling(str(zone)), offset], _all_zones()):
            try:
                if probe.tz_convert(read_zone(name)).tz_localize(None).equals(clock):
                    return name
            except (ValueError, KeyError, OSError):
                continue
    raise SemivaryError(
        f"The time zone {zone} has no standard name, so it cannot be saved. Convert the dates "
        "with .dt.tz_convert('UTC'), or to a zone such as 'Europe/Paris'."
    )


def _all_zones() -> Iterator[str]:
    yield from sorted(zoneinfo.available_timezones() - {"localtime"})


def _spelling(text: str) -> str:
    """The standard name within the way that dateutil prints a zone."""
    found = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", text)
    return found[1] if found else text


def read_zone(name: str) -> Any:
    """The zone of a name. Format 1 holds whatever the zone printed as."""
    name = _spelling(name)
    if found := re.fullmatch(r"(?:tzoffset\(.*, |pytz.FixedOffset\()(-?\d+)\)", name):
        seconds = int(found[1]) * (60 if name.startswith("pytz") else 1)
        return datetime.timezone(datetime.timedelta(seconds=seconds))
    return {"tzutc()": "UTC", "/etc/localtime": "tzlocal()"}.get(name, name)
