"""Dates and times that a file stores as plain numbers. In Stata, SPSS and SAS, only a display format says of what."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.names import as_argument
from orthofit.client.inputs.tables.table import Floats, Integers, Table
from orthofit.common.errors import InputError

SECOND, DAY = 10**6, 86_400 * 10**6  # in microseconds
_YEAR = 366 * DAY
_FIRST_DAY, _LAST_DAY = np.array(["0001-01-01", "9999-12-31"], "datetime64[D]").astype(int).tolist()
_FROM_1960, _FROM_1582 = np.array(["1960-01-01", "1582-10-14"], "datetime64[D]").astype(int).tolist()

# The months that began after a leap second.
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 1988-01 "
    "1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01"
)


@dataclass(frozen=True)
class TimeFormat:
    """What a column's numbers count.

    A "date" is a whole day, and a "moment" has a time too. A "duration" has any length and sign. A "time" is a time of
    day, unless some value shows it to be a duration. So is a "clock", which can also be a moment's time of day.

    `tick` is the length of one unit in microseconds, and `origin` is the day on which the count starts, in days since
    1970. Dates that count parts of a year have `per_year` instead of a tick.
    """

    kind: Literal["date", "moment", "duration", "time", "clock"]
    tick: int = SECOND
    origin: int = _FROM_1960
    per_year: int = 0
    counts_leap_seconds: bool = False

    @property
    def depends_on_values(self) -> bool:
        return self.kind in ("time", "clock")

    def settled(self, least: float, greatest: float) -> "TimeFormat":
        """The format of a time or clock column whose numbers have this range."""
        of_moments = self.kind == "clock" and max(-least, greatest) * self.tick > _YEAR
        within_a_day = least >= 0 and greatest * self.tick < DAY - 0.5
        return TimeFormat("time" if of_moments or within_a_day else "duration", self.tick)

    def out_of_range(self, numbers: Floats) -> Integers:
        """The positions of the numbers that lie outside the years 1 to 9999, or are a longer time than those."""
        per_day = self.per_year / 365.2425 if self.per_year else DAY / self.tick
        if self.kind in ("date", "moment"):
            least, greatest = _FIRST_DAY - self.origin, _LAST_DAY + 1 - self.origin
        else:
            least, greatest = _FIRST_DAY - _LAST_DAY, _LAST_DAY - _FIRST_DAY
        return np.flatnonzero((numbers < least * per_day) | (numbers >= greatest * per_day))

    def convert(self, numbers: Floats) -> pl.Series:
        """Numbers within range as dates, moments, times or durations. NaN becomes null."""
        absent = np.isnan(numbers)
        numbers = np.where(absent, 0.0, numbers)
        whole = np.floor(numbers).astype(np.int64)
        # Apart, because float64 cannot hold the microseconds since 1582.
        micros = whole * self.tick + np.rint((numbers - whole) * self.tick).astype(np.int64)
        dtype: pl.DataType
        if self.per_year:
            counts, dtype = _first_days(whole, self.per_year), pl.Date()
        elif self.kind == "date":
            counts, dtype = whole * self.tick // DAY + self.origin, pl.Date()
        elif self.kind == "moment":
            micros += self.origin * DAY
            counts, dtype = _without_leap_seconds(micros) if self.counts_leap_seconds else micros, pl.Datetime("us")
        elif self.kind == "duration":
            counts, dtype = micros, pl.Duration("us")
        else:
            counts, dtype = micros % DAY * 1000, pl.Time()
        return pl.Series(counts).scatter(np.flatnonzero(absent), None).cast(dtype)


def read_times(table: Table, name: str, form: TimeFormat, cells: pl.Series, rows_before: int) -> pl.Series:
    """Convert a batch of one column's numbers."""
    numbers = cells.cast(pl.Float64).to_numpy()
    if len(wrong := form.out_of_range(numbers)):
        raise InputError(
            f"{table.cell(name, rows_before + wrong[0] + 1)}: the file marks this column as dates or times, but "
            f"{numbers[wrong[0]]:.15g} is out of their range. Correct the value or the column's format, or leave the "
            f"column out with --drop {as_argument(name)}"
        )
    return form.convert(numbers)


def _first_days(periods: Integers, per_year: int) -> Integers:
    """The days since 1970 on which periods begin that are counted from 1960. Every year has 52 of Stata's weeks."""
    years, part = np.divmod(periods, per_year)
    months, days = (0 * part, 7 * part) if per_year == 52 else (part * (12 // per_year), 0 * part)
    starts = (12 * (years - 10) + months).astype("datetime64[M]").astype("datetime64[D]")
    return np.asarray(starts.astype(np.int64) + days)


def _without_leap_seconds(micros: Integers) -> Integers:
    """A leap second itself becomes the second before it."""
    midnights = np.array(_LEAPS.split(), "datetime64[us]").astype(np.int64)
    starts = midnights + SECOND * np.arange(len(midnights))
    return micros - SECOND * np.searchsorted(starts, micros, side="right")


_STATA_CLOCK = r"(?:[Hh][Hh]|MM|mm|SS|ss|\.s+|[aA]\.?[mM]|!.|[-.,:_/\\+ ])+"
_SAS_WIDTH = r"\d*(?:\.\d*)?"
_SAS_LANGUAGE = "(?:AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|EUR|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)DF"
_SAS_ISO = "(?:B|E|IS)8601"
# Whole names, since a user's own SAS format may be called DATEGRP or TIMEPT.
_SAS_DATES = (
    "DATE|DAY|DOWNAME|HDATE|HEBDATE|JULDATE|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|J?NENGO|JNENGOW|PDJUL[GI]|QTRR?|"
    "WEEKDAT[EX]|WEEKDAY|(?:YY)?WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|YYQZ|XYYMMDD|(?:DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|"
    "(?:MMYY|YYMM|YYQR?)[CDNPS]?|NLDATE(?:(?:MD|YM|YQ)?[LMS]?|MN|WN?|Y[RW])|"
    f"JDATE(?:MDW?|MNW|MON|QRW|QTR|SEM|SMW|WK|YDW|YM[DW]?)|{_SAS_LANGUAGE}(?:D[DEN]|DWN|M[NY]|W[DK]X)|{_SAS_ISO}DA"
)
_SAS_MOMENTS = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)|JDATEYTW?|JNENGOTW?|"
    f"NLDATM(?:(?:MD|YM|YQ)?[LMS]?|AP|DT|MN|T[MZ]|W[NZ]?|Y[RW]|Z)|{_SAS_LANGUAGE}DT|{_SAS_ISO}D[NTXZ]"
)

# The first match counts. Stata's %ty is absent because its number is the year itself, as are SPSS's WKDAY and MONTH,
# whose numbers run from 1 to 7 and from 1 to 12.
_FORMATS = {
    "Stata": (
        (r"%-?t?d.*", TimeFormat("date", DAY)),
        (rf"%-?t[cC]{_STATA_CLOCK}", TimeFormat("clock", 1000)),
        (r"%-?tc.*", TimeFormat("moment", 1000)),
        (r"%-?tC.*", TimeFormat("moment", 1000, counts_leap_seconds=True)),
        (r"%-?tw.*", TimeFormat("date", per_year=52)),
        (r"%-?tm.*", TimeFormat("date", per_year=12)),
        (r"%-?tq.*", TimeFormat("date", per_year=4)),
        (r"%-?th.*", TimeFormat("date", per_year=2)),
    ),
    "SPSS": (
        (r"(?:[AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*", TimeFormat("date", origin=_FROM_1582)),
        (r"(?:DATETIME|YMDHMS)[\d.]*", TimeFormat("moment", origin=_FROM_1582)),
        (r"D?TIME[\d.]*", TimeFormat("time")),
        (r"MTIME[\d.]*", TimeFormat("duration")),
    ),
    "SAS": (
        (rf"(?i)(?:{_SAS_DATES}){_SAS_WIDTH}", TimeFormat("date", DAY)),
        (rf"(?i)(?:{_SAS_MOMENTS}){_SAS_WIDTH}", TimeFormat("moment")),
        (rf"(?i)(?:TIME|HHMM){_SAS_WIDTH}", TimeFormat("time")),
        (rf"(?i)(?:HOUR|MMSS){_SAS_WIDTH}", TimeFormat("duration")),
        (
            rf"(?i)(?:TOD|TIMEAMPM|NLTIME|NLTIMAP|JTIME(?:H|HMS?|[HMS]W)|{_SAS_ISO}(?:T[MXZ]|L[XZ])){_SAS_WIDTH}",
            TimeFormat("clock"),
        ),
    ),
}


def time_format(program: str, display: str) -> TimeFormat | None:
    """What a display format of Stata, SPSS or SAS says about its numbers. None means that they are just numbers."""
    return next((found for pattern, found in _FORMATS[program] if re.fullmatch(pattern, display.strip())), None)
