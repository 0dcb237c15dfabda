"""Dates, times and durations in Stata, SPSS and SAS files."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from table_support import Loaded, applied

from orthofit.client import InputError
from orthofit.client.inputs.tables import ReadOptions
from orthofit.client.inputs.tables.formats import statistical
from orthofit.client.inputs.tables.formats.time_formats import time_format

FILES = Path(__file__).with_name("time_files")
DAYS = [dt.date(1959, 12, 31), dt.date(1970, 1, 2), dt.date(2024, 2, 29)]
MOMENTS = [dt.datetime(1959, 12, 31, 23, 59, 59, 250_000), dt.datetime(2024, 2, 29, 14, 30, 5, 125_000)]
SECONDS = [-5400.0, 0.25, 86_400.0, 259_200.5]
FROM_1960, FROM_1582 = dt.datetime(1960, 1, 1), dt.datetime(1582, 10, 14)
DAY, SECOND, MILLISECOND = dt.timedelta(days=1), dt.timedelta(seconds=1), dt.timedelta(milliseconds=1)


def read_as(program, display, numbers):
    form = time_format(program, display)
    if form.depends_on_values:
        form = form.settled(min(numbers), max(numbers))
    *found, absent = form.convert(np.array([*numbers, np.nan])).to_list()
    assert absent is None
    return found


def counted(values, origin, unit):
    return [(pd.Timestamp(value).to_pydatetime() - origin) / unit for value in values]


@pytest.mark.parametrize(
    ("program", "displays", "values", "origin", "unit"),
    [
        ("Stata", "%td %-td %d %-d %dD_m_Y %tdDD/NN/CCYY %-tdMonth_dd,_CCYY", DAYS, FROM_1960, DAY),
        ("Stata", "%tc %-tc %tcDDmonCCYY_HH:MM:SS.sss %tcCCYY-NN-DD!THH:MM %tcMon", MOMENTS, FROM_1960, MILLISECOND),
        ("SPSS", "DATE11 ADATE10 EDATE8 JDATE7 SDATE10 QYR8 MOYR6 WKYR10", DAYS, FROM_1582, SECOND),
        ("SPSS", "DATETIME17 DATETIME23.2 YMDHMS19", MOMENTS, FROM_1582, SECOND),
        (
            "SAS",
            "DATE DATE9 date9. DDMMYYP10 YYMMDDC8 MONYY7 YYQ6 YYQRD YEAR4 MONTH WORDDATX20 WEEKU11 JULIAN7 E8601DA10 "
            "IS8601DA NLDATE20 NLDATEYMS EURDFDE9 DEUDFWKX YYMMN6 DOWNAME",
            DAYS,
            FROM_1960,
            DAY,
        ),
        (
            "SAS",
            "DATETIME DATETIME22.3 DTDATE9 DTMONYY7 E8601DT26.6 E8601DN10 B8601DZ NLDATM30 NLDATMYQL EURDFDT MDYAMPM25",
            MOMENTS,
            FROM_1960,
            SECOND,
        ),
    ],
)
def test_every_way_of_showing_a_date_gives_that_date(program, displays, values, origin, unit):
    found = {display: read_as(program, display, counted(values, origin, unit)) for display in displays.split()}
    assert found == dict.fromkeys(found, values)


@pytest.mark.parametrize(
    ("program", "displays", "unit"),
    [
        ("SPSS", "TIME5 TIME11.2 DTIME12 MTIME8.2", 1),
        ("SAS", "TIME TIME12.3 HHMM5 HOUR4.1 MMSS8.2 TOD8 TIMEAMPM11 E8601TM8 B8601TZ NLTIME", 1),
        ("Stata", "%tcHH:MM:SS %tcHH:MM %-tcMM:SS.sss %tCHh:MM_am", 1000),
    ],
)
def test_duration_keeps_its_days_its_sign_and_its_fraction(program, displays, unit):
    found = {display: read_as(program, display, [unit * each for each in SECONDS]) for display in displays.split()}
    assert found == {display: [each * SECOND for each in SECONDS] for display in found}


def test_moment_that_is_shown_as_a_clock_gives_its_time_of_day():
    clocks = [moment.time() for moment in MOMENTS]
    assert read_as("SAS", "TOD8", counted(MOMENTS, FROM_1960, SECOND)) == clocks
    assert read_as("Stata", "%tcHH:MM:SS", counted(MOMENTS, FROM_1960, MILLISECOND)) == clocks


def test_leap_seconds_that_stata_counts_are_taken_out():
    """The first came at the end of June 1972, and the 27th at the end of 2016."""
    moments = [dt.datetime(1972, 6, 30, 23, 59, 59), dt.datetime(1972, 7, 1), dt.datetime(2016, 12, 31, 23, 59, 59)]
    moments.append(dt.datetime(2017, 1, 1))
    numbers = np.array(counted(moments, FROM_1960, MILLISECOND)) + 1000 * np.array([0, 1, 26, 27])
    assert read_as("Stata", "%tC", numbers) == read_as("Stata", "%tCDDmonCCYY_HH:MM", numbers) == moments


@pytest.mark.parametrize(
    ("program", "displays"),
    [
        ("Stata", "%9.0g %8.2f %10.0gc %ty %-tyCCYY %tg %tbsimple"),
        ("SPSS", "F8.2 DOLLAR8 DOT8 WKDAY3 MONTH3"),
        ("SAS", "BEST12 8.2 DOLLAR8 DATEGRP TIMEPT DAYS MONTHF YEARS"),
    ],
)
def test_years_weekdays_and_a_users_own_formats_stay_numbers(program, displays):
    assert [display for display in displays.split() if time_format(program, display)] == []


@pytest.mark.processes
def test_stata_period_is_the_day_on_which_pandas_starts_it(tmp_path):
    displays = {"week": "%tw", "month": "%tm", "quarter": "%tq", "half": "%th"}
    frame = pd.DataFrame(dict.fromkeys(["y", *displays], (-53.0, -1, 0, 51, 52, 129)))
    pyreadstat.write_dta(frame, tmp_path / "t", variable_format=displays)
    expected = (pd.read_stata(tmp_path / "t")[list(displays)] - pd.Timestamp("1970")) / DAY
    assert Loaded(tmp_path / "t").A.tolist() == expected.to_numpy().tolist()


@pytest.mark.processes
def test_custom_stata_format_gives_the_days_that_pandas_reads():
    frame = pd.read_stata(FILES / "dates_td.dta")
    [name] = frame.select_dtypes("datetime")
    found = Loaded(FILES / "dates_td_custom.dta", features=(name,))
    assert found.column(name) == ((frame[name] - pd.Timestamp("1970")) / DAY).tolist()


@pytest.mark.processes
def test_durations_of_up_to_three_days_give_the_true_line():
    found = Loaded(FILES / "durations.sav")
    assert np.polyfit(found.A[:, 0], found.b, 1)[1] == pytest.approx(1.82, abs=0.005)
    assert np.corrcoef(found.A[:, 0], found.b)[0, 1] ** 2 == pytest.approx(0.998, abs=0.0005)


@pytest.mark.processes
def test_sas_times_are_seconds_in_every_batch_and_name_their_levels_by_the_clock(tmp_path, monkeypatch):
    monkeypatch.setattr(statistical, "BATCH_CELLS", 2)
    frame = pd.DataFrame({"y": [1.0, 2, 4, 3], "stay": [60, 0.25, -5400, 259_200.5], "shift": [21_600.0, 52_200] * 2})
    pyreadstat.write_xport(frame, tmp_path / "t", variable_format={"stay": "TIME12.2", "shift": "HHMM5."})
    found = Loaded(tmp_path / "t", options=ReadOptions(categorical=("shift",)))
    assert (found.column("stay"), found.column("shift[T.14:30:00]")) == (frame.stay.tolist(), [0, 1, 0, 1])
    assert '"stay" holds times, read as seconds' in found.notes


@pytest.mark.processes
def test_number_that_is_no_date_is_refused_with_its_place(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2], "day": [20_000, 1.9e9]})
    pyreadstat.write_xport(frame, tmp_path / "t", variable_format={"day": "DATE9."})
    with pytest.raises(InputError, match=r'row 2, column "day": .* 1900000000 is out of their range'):
        Loaded(tmp_path / "t")


@pytest.mark.processes
def test_warning_shows_a_labelled_date_as_it_is_read(tmp_path):
    frame, labels = pd.DataFrame({"y": [1.0, 2, 4], "day": [3654.0, 0, 3655]}), {"day": {0: "unknown"}}
    pyreadstat.write_dta(frame, tmp_path / "t", variable_format={"day": "%td"}, variable_value_labels=labels)
    found = Loaded(tmp_path / "t", options=ReadOptions(na=("1960-01-01",)))
    assert (found.column("day"), "--na day=1960-01-01" in found.notes) == ([1, 2], True)


@pytest.mark.processes
def test_model_that_took_seconds_for_numbers_reads_them_from_a_column_of_times(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2, 4], "lap": [90.5, -9, 30], "start": [60.0, 120, 52_200]})
    pyreadstat.write_xport(frame, tmp_path / "t", variable_format={"lap": "MMSS8.2", "start": "NLTIME8."})
    assert applied(Loaded(frame).recipe, tmp_path / "t")[0].tolist() == frame[["lap", "start"]].to_numpy().tolist()
    assert Loaded(tmp_path / "t", options=ReadOptions(na=("-9",))).column("lap") == [90.5, 30]
