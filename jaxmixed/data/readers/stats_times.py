"""What the numbers under a date or time format of SAS, SPSS or Stata stand for."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

_SECOND = 10**6  # in microseconds, as are the steps below
_DAY = 86_400 * _SECOND
_1960, _1582 = np.datetime64("1960-01-01", "us"), np.datetime64("1582-10-14", "us")
_FIRST, _LAST = np.datetime64("0001-01-01", "us"), np.datetime64("9999-12-31T23:59:59.999999", "us")
_LONGEST = 10_000 * 365 * _DAY
# The years whose 1 January or 1 July followed a leap second. Stata's %tC counts those seconds.
_AFTER_LEAP = {
    "01": (1973, 1974, 1975, 1976, 1977, 1978, 1979, 1980, 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017),
    "07": (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015),
}
_LEAPS = np.array(
    sorted(f"{year}-{month}" for month, years in _AFTER_LEAP.items() for year in years), "M8[us]"
)


class Scale(NamedTuple):
    step: int = 0  # what 1 stands for
    epoch: np.datetime64 | None = None  # None for a duration
    clock: bool = False  # shown as a time of day, which may be that of a duration or of a date
    per_year: int = 0  # in place of `step`, for periods of the calendar
    leap_seconds: bool = False


_SAS = {
    r"TIME|HHMM|HOUR|MMSS|(E|B|IS)8601(TM|TZ|TX|LZ)": Scale(_SECOND),
    r"TOD|TIMEAMPM|NLTIM(E|AP)": Scale(_SECOND, _1960, clock=True),
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|(E|B|IS)8601(DN|DT|DX|DZ|LX)|NLDATM\w*"
    r"|[A-Z]{3}DFDT": Scale(_SECOND, _1960),
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|PDJUL[GI]|MON(NAME|TH|YY)"
    r"|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYQZ|YYWEEK[UVW]|(E|B|IS)8601DA|NLDATE\w*|MINGUO"
    r"|NENGO|H(EB)?DATE|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": Scale(_DAY, _1960),
}
_SPSS = {  # WKDAY and MONTH hold plain numbers
    r"[DM]?TIME": Scale(_SECOND),
    r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": Scale(_SECOND, _1582),
}
_STATA = {  # %ty holds the year itself, and %tb and %tg count steps that the file does not define
    r"t[cC][HhMmSsAaPp:._ +!]+": Scale(1000, _1960, clock=True),
    r"tc.*": Scale(1000, _1960),
    r"tC.*": Scale(1000, _1960, leap_seconds=True),
    r"t?d.*": Scale(_DAY, _1960),
    **{f"t{letter}.*": Scale(epoch=_1960, per_year=n) for letter, n in dict(w=52, m=12, q=4, h=2).items()},
}


def scale_of(display_format: str | None, kind: str) -> Scale | None:
    """A format's scale; None for plain numbers. `kind` is the file's: sav, dta, sas7bdat or xport."""
    if kind == "dta":
        name, scales = (display_format or "").lstrip("%-"), _STATA
    else:
        name, scales = (display_format or "").upper().rstrip("0123456789."), _SPSS if kind == "sav" else _SAS
    return next((scale for pattern, scale in scales.items() if re.fullmatch(pattern, name)), None)


def to_moments(numbers: np.ndarray, scale: Scale) -> np.ndarray:
    """Dates or durations; NaT for a number that is missing or beyond the years 1 to 9999."""
    step = scale.step or 366 * _DAY // scale.per_year
    usable = np.abs(numbers) < _LONGEST / step
    numbers = np.where(usable, numbers, 0)
    if scale.per_year:
        moments = _start_of_period(np.floor(numbers).astype(np.int64), scale.per_year)
    else:
        whole = np.floor(numbers)  # apart, since float64 cannot count microseconds over centuries
        ticks = whole.astype(np.int64) * step + np.round((numbers - whole) * step).astype(np.int64)
        moments = ticks.astype("m8[us]")
        within_a_year = 2 * np.count_nonzero(np.abs(ticks) > 366 * _DAY) <= np.count_nonzero(usable)
        if scale.epoch is not None and not (scale.clock and within_a_year):
            moments = scale.epoch + moments
    if scale.leap_seconds:
        second = np.timedelta64(1, "s")
        moments -= np.searchsorted(_LEAPS + np.arange(1, len(_LEAPS) + 1) * second, moments, "right") * second
    if moments.dtype.kind == "M":
        usable &= (moments >= _FIRST) & (moments <= _LAST)
    moments[~usable] = "NaT"
    return moments


def _start_of_period(periods: np.ndarray, per_year: int) -> np.ndarray:
    years, within = np.divmod(periods, per_year)
    january = _1960.astype("M8[M]") + 12 * years
    if per_year == 52:  # Stata's weeks start again on 1 January
        return (january.astype("M8[D]") + 7 * within).astype("M8[us]")
    return (january + within * (12 // per_year)).astype("M8[us]")
