"""Continuing the time column of a series past its last row."""

import calendar
import re
from datetime import date, datetime
from itertools import pairwise

from .spreadsheet import counts

MONTH = re.compile(r"(\d{4})-(0[1-9]|1[0-2])(?:-(\d\d))?")
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?")


def following(times: list[str], count: int) -> list[str]:
    """Return labels for the rows after these.

    Whole numbers, and ISO months, dates and times, go on if their steps are equal. Anything else
    would need a guess, as "01/02/2020" does, and is counted from the last label.
    """
    for continued in (_numbers, _months, _moments):
        try:
            labels = continued(times, count)
        except (ValueError, OverflowError):  # it only looked like a date
            continue
        if labels is not None:
            return labels
    return [f"{times[-1]} + {ahead}" for ahead in range(1, count + 1)]


def is_newest_first(times: list[str]) -> bool:
    """Return whether these are ISO months, dates or times that fall from row to row."""
    are_iso = all(MONTH.fullmatch(time) or ISO_TIME.fullmatch(time) for time in times)
    return are_iso and all(later < earlier for earlier, later in pairwise(times))


def _numbers(times: list[str], count: int) -> list[str] | None:
    if not counts(times):
        return None
    last = int(times[-1])
    step = last - int(times[-2])
    return [str(last + ahead * step) for ahead in range(1, count + 1)]


def _months(times: list[str], count: int) -> list[str] | None:
    """Each label may have a day: always the same, or always its month's last."""
    matches = [match for time in times if (match := MONTH.fullmatch(time))]
    months = [12 * int(match[1]) + int(match[2]) - 1 for match in matches]
    steps = {later - earlier for earlier, later in pairwise(months)}
    if len(matches) < len(times) or len(steps) != 1 or steps == {0}:
        return None
    (step,) = steps
    for day in (31, int(matches[-1][3] or 0)):
        if times == [_month_label(month, day) for month in months]:
            return [_month_label(months[-1] + ahead * step, day) for ahead in range(1, count + 1)]
    return None


def _month_label(months: int, day: int) -> str:
    """Return the label of a month, counted from year 0. A day of zero is left out."""
    year = months // 12
    month = months % 12 + 1
    if day == 0:
        return f"{year:04}-{month:02}"
    return date(year, month, min(day, calendar.monthrange(year, month)[1])).isoformat()


def _moments(times: list[str], count: int) -> list[str] | None:
    if not all(ISO_TIME.fullmatch(time) for time in times):
        return None
    moments = [datetime.fromisoformat(time) for time in times]
    steps = {later - earlier for earlier, later in pairwise(moments)}
    if len(steps) != 1:
        return None
    (step,) = steps
    last = times[-1]
    separator = "T" if "T" in last else " "
    later = [moments[-1] + ahead * step for ahead in range(1, count + 1)]
    return [moment.isoformat(separator)[: len(last)] for moment in later]
