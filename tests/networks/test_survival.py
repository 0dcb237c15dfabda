"""Kaplan-Meier curves and the log-rank test, against R by way of ../shared/data/README.md, and against statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

from orthofit.client import InputError
from orthofit.client.studies.analyses.survival import Survival
from orthofit.client.studies.tallies.curves import join_intervals
from support.ledgers import Sites, trial_sites
from support.networks import Members
from support.studies import split


def followed(rows=900, seed=0):
    rng = np.random.default_rng(seed)
    arm = rng.choice(["a", "b", "c"], rows)
    event, end = rng.exponential(np.where(arm == "a", 40, 70)), rng.uniform(0, 150, rows)
    frame = pd.DataFrame({"t": np.minimum(event, end).round(4), "dead": (event <= end).astype(int), "arm": arm})
    return frame.assign(site=np.arange(rows) * 3 // rows)


PEOPLE = followed()


def network(folder, frame=PEOPLE):
    return Sites(folder, dict(zip(("north", "east", "south"), split(frame), strict=True)))


def assert_is_curve_of(curve, frame):
    """On the curve's own grid, where up to two censorings at a time are counted later than they were."""
    grid, censored = np.append(curve["time"], 1e9), -np.diff(curve["at_risk"]) - curve["events"][:-1]
    times, is_alive = grid[np.searchsorted(grid, frame.t)], frame.dead.to_numpy() == 0
    late = np.sort(times[is_alive])
    carried = np.append(np.repeat(grid[:-2], censored), np.maximum(late[censored.sum() :], grid[-2]))
    assert all(0 <= (late <= time).sum() - (carried <= time).sum() <= 2 for time in grid[:-3])
    times[is_alive] = carried
    peer = SurvfuncRight(times, frame.dead)
    places = np.searchsorted(peer.surv_times, curve["time"], "right")
    np.testing.assert_allclose(curve["survival"], np.append(1, peer.surv_prob)[places], rtol=1e-12)
    assert curve["at_risk"] == [int((times >= time).sum()) for time in curve["time"]]
    assert not {1, 2} & {*curve["events"], *censored.tolist()}
    return peer


def test_trials_curves_and_test_are_rs(shared_data, tmp_path):
    with Sites(tmp_path, trial_sites(pd.read_csv(shared_data / "trial" / "ist.csv"))) as sites:
        found = sites.answer(Survival.of("TD", "DIED", "RXASP", step=30))
    at = {arm: {time: place for place, time in enumerate(curve["time"])} for arm, curve in found.curves.items()}
    survival = [found.curves[arm]["survival"][at[arm][time]] for arm in "NY" for time in (30, 90, 180)]
    assert survival == pytest.approx([0.86823142, 0.81421901, 0.77722882, 0.87200329, 0.82029347, 0.78725606], abs=5e-9)
    assert [found.curves["N"][end][at["N"][180]] for end in ("low", "high")] == pytest.approx(
        [0.76881068, 0.78538479], abs=5e-9
    )
    assert found.curves["Y"]["time"][-1] < 540  # 363 start the last joined interval, and only 36 reach its end
    assert (found.log_rank["statistic"], found.log_rank["df"]) == (pytest.approx(2.110716107, abs=5e-10), 1)


@pytest.mark.parametrize("step", [None, 0.5, 25])
def test_curves_and_test_are_those_of_statsmodels_and_no_message_has_a_time(tmp_path, step):
    with network(tmp_path) as sites:
        reply = sites.ask(Survival.of("t", "dead", "arm", step=step))
    found = reply.result
    for arm, frame in PEOPLE.groupby("arm"):
        assert found.totals[arm]["median"] == assert_is_curve_of(found.curves[arm], frame).quantile(0.5)
    statistic, p_value = survdiff(PEOPLE.t, PEOPLE.dead, PEOPLE.arm, strata=PEOPLE.site)
    assert found.log_rank == pytest.approx({"statistic": statistic, "df": 2, "p_value": p_value}, rel=1e-7)
    assert found.step == (step or 5)
    readable = b"".join(
        reply.circle.seal.open(*place, message.sealed) for place, message in reply.circle.posted.items()
    )
    forms = (
        form
        for time in PEOPLE.t[:200]
        for form in (np.float64(time).tobytes(), np.array(time, ">f8").tobytes(), repr(time).encode())
    )
    assert [form for form in forms if len(form) > 5 and form in readable] == []


@pytest.mark.parametrize(
    ("coding", "event", "level"),
    [
        ({0: 1, 1: 2}, "dead", None),
        ({0: "alive", 1: "died"}, "dead", None),
        ({0: 7, 1: 4}, "dead", 4),
        ({0: 7, 1: 4}, "dead < 5", None),
    ],
)
def test_event_is_read_in_any_coding_and_a_site_without_events_takes_part(tmp_path, coding, event, level):
    frame = PEOPLE.assign(dead=PEOPLE.dead * (PEOPLE.site > 0))
    with network(tmp_path, frame.assign(dead=frame.dead.map(coding))) as sites:
        assert_is_curve_of(sites.answer(Survival.of("t", event, step=20, event_level=level)).curves["all"], frame)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"t": PEOPLE.t.mask(PEOPLE.index == 5, -3.25)}, 'its column "t" has a negative time.'),
        ({"t": PEOPLE.arm}, "holds words"),
        ({"dead": 0}, "no row has the event"),
        ({"dead": PEOPLE.dead + (PEOPLE.site == 2)}, 'has "1", "2" at "south", but "0", "1" at'),
        ({"dead": PEOPLE.index % 3}, 'needs two values, and has "0", "1", "2"'),
        (
            {
                "dead": PEOPLE.dead
                * ((PEOPLE.arm != "a") | (PEOPLE.index == PEOPLE.query("dead == 1 and arm == 'a'").index[0]))
            },
            "fewer than 3 events",
        ),
    ],
    ids=range(6),
)
def test_faulty_times_or_events_are_refused_with_the_cause(tmp_path, change, words):
    with network(tmp_path, PEOPLE.assign(**change)) as sites:
        assert words in sites.ask(Survival.of("t", "dead", "arm", step=20)).refusal


@pytest.mark.parametrize(("coding", "level"), [({0: 0, 1: 1}, None), ({0: "no", 1: "yes"}, "yes")])
def test_event_that_is_rare_at_every_site_but_not_overall_is_counted(tmp_path, coding, level):
    dead = pd.Series(PEOPLE.index % 150 == 0).astype(int)
    with network(tmp_path, PEOPLE.assign(dead=dead.map(coding))) as sites:
        assert sites.answer(Survival.of("t", "dead", step=20, event_level=level)).totals["all"]["events"] == 6


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.sweep
def test_curve_of_a_small_trial_ends_before_its_numbers_at_risk_mislead(tmp_path, seed):
    frame = followed(150, seed)
    with network(tmp_path, frame) as sites:
        found = sites.answer(Survival.of("t", "dead", "arm", step=5))
    for arm, rows in frame.groupby("arm"):
        curve = found.curves[arm]
        truly = np.array([(rows.t > time - 5).sum() for time in curve["time"]])
        assert len(truly) >= 3
        assert (truly + 2 >= np.maximum(10, np.array(curve["at_risk"]) / 2)).all()  # two may be counted late


def test_curve_that_is_cut_at_its_most_steps_says_so_and_claims_no_later_time(tmp_path):
    with network(tmp_path) as sites:
        found = sites.answer(Survival.of("t", "dead", step=0.02))
    assert "at most 500 steps" in found.notes[0]
    assert f"Median time: not reached by {found.curves['all']['time'][-1]:g}." in found.summary()


@pytest.mark.processes
def test_bare_event_is_never_read_by_labels_that_give_its_1_another_meaning(tmp_path):
    north, east, south = split(PEOPLE)
    labels = {"dead": {0: "Yes", 1: "No"}}
    north.assign(dead=1 - north.dead).to_stata(tmp_path / "north.dta", value_labels=labels, write_index=False)
    with Sites(tmp_path, {"north": tmp_path / "north.dta", "east": east, "south": south}) as sites:
        assert "recode" in sites.ask(Survival.of("t", "dead", step=20)).refusal


def test_second_grid_is_held_where_it_sets_one_event_apart(tmp_path):
    with network(tmp_path) as sites:
        states = [sites.ask(Survival.of("t", "dead", step=step)).state for step in (20, 40)]
        reply = sites.ask(Survival.of("t", "dead", step=20.1))
    assert (states, "Question 1 (ana: survival curves" in reply.reasons, reply.circle.sent("up to each time")) == (
        ["answered"] * 2,
        True,
        False,
    )


@given(arrays(np.int64, (8, 2), elements=st.sampled_from([0, 0, 1, 2, 3, 9])))
def test_joined_intervals_and_what_is_left_after_them_have_none_or_enough(counts):
    points = join_intervals(counts, 3)
    for side in (0, 1):
        ends = [point[side] + 1 for point in points if point[side] >= 0]
        assert not (ends and {1, 2} & {int(each.sum()) for each in np.split(counts[:, side], ends)})
    assert [point.steps for point in points] == list(range(7)) or not (counts[:, 0] >= 3).all()


def test_one_early_censoring_does_not_delay_many_events():
    assert join_intervals(np.array([[50, 1], [20, 0], [5, 9], [4, 4]]), 3) == [(0, -1), (1, -1), (2, 2)]


@pytest.mark.long
def test_command_prints_and_draws_the_curves_and_the_report_has_them(cluster, command, tmp_path):
    tables = dict(zip(("north", "south"), split(PEOPLE, 2), strict=True))
    with Members(cluster, tmp_path, list(tables)) as members:
        found, home = members.serve_all(tables).analyst().survival("t", "dead", by="arm", step=20), members.homes["ana"]
        flags = "--time", "t", "--event", "dead", "--by", "arm", "--step", 20, "--home", home
        printed = json.loads(command("ask", "survival", *flags, "--json", "--plot", tmp_path / "km.svg").stdout)
        assert command("ask", "report", tmp_path / "report.html", "--home", home).returncode == 0
    assert (printed["curves"], printed["log_rank"]) == (found.curves, found.log_rank)
    assert "Number at risk" in (tmp_path / "km.svg").read_text()
    assert (tmp_path / "report.html").read_text().count("Kaplan-Meier method") == 2
    assert found.to_frame().query("group == 'a'").survival.tolist() == found.curves["a"]["survival"]
    with pytest.raises(InputError, match="--step must be a positive number"):
        Survival.of("t", "dead", step=0)
