import re

import pytest
from playwright.sync_api import expect, sync_playwright

from support import rest
from support.data import problem
from support.members import Members, done
from support.processes import FOREVER, OWNER_TOKEN, PATIENCE
from support.seats import Seats
from support.system import program

NAME = "<script>alert(1)</script>"

expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture
def page(site):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=["--disable-quic"])
        page = browser.new_page(viewport={"width": 1200, "height": 800})
        page.set_default_timeout(1000 * PATIENCE)
        page.problems = []
        page.on("console", lambda message: message.type == "error" and page.problems.append(message.text))
        page.on("pageerror", lambda error: page.problems.append(str(error)))
        page.on("dialog", lambda dialog: page.problems.append(dialog.message))
        page.on("request", lambda r: r.url.startswith((site.url, "data:")) or page.problems.append(r.url))
        yield page
        browser.close()


def sign_in(page, token):
    page.get_by_label("Owner token").fill(token)
    page.get_by_role("button", name="Show the jobs").click()


@pytest.mark.long
def test_page_follows_a_job_with_a_slow_worker_to_convergence(site, page, tmp_path):
    page.goto(site.url)
    sign_in(page, OWNER_TOKEN)
    expect(page.locator("#no-workers")).to_contain_text(f"orthofit worker --master {site.url}")
    expect(page.locator("#no-workers")).to_be_visible()
    site.hold_after(5)
    site.workers(1, "--delay", FOREVER, "--name", NAME)
    site.workers(3)
    rest.start(site, rest.upload(site, *problem(), blocks=8))
    expect(page.locator("#job-state")).to_have_text("running")
    expect(page.locator("#workers tr", has_text=NAME)).to_contain_text("slow")
    site.release()
    expect(page.locator("#job-state")).to_have_text("converged")
    expect(page.locator("#no-workers")).to_be_hidden()
    heights = [float(point.split(",")[1]) for point in page.locator(".curve").get_attribute("points").split()]
    assert heights[-1] > heights[0] + 100
    assert page.locator("#blocks .backup").get_attribute("d")
    for width in (1200, 360):
        page.set_viewport_size({"width": width, "height": 800})
        for _ in range(2):  # once a second refresh begins, the first has been drawn at this width
            page.wait_for_event("request", lambda request: "/v1/workers" in request.url)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.screenshot(path=tmp_path / f"status-{width}.png", full_page=True)
    assert page.problems == []


def test_page_shows_which_seats_each_study_waits_for_and_since_when(site, page, tmp_path):
    page.goto(site.url)
    sign_in(page, OWNER_TOKEN)
    expect(page.locator("#no-studies")).to_be_visible()
    refused, finished = Seats(site, "9f31c07be2a4", 3), Seats(site, "5b8d20aa41c6", 2)
    crowd, pair = Seats(site, "e07c44d19b35", 50), Seats(site, "3a6f9e1c7d20", 2)
    refused.post(1, 2, ending="refusal")
    for seat in (1, 2):
        finished.post(1, seat, ending="result")
        pair.post(1, seat)
    for seat in (3, 4, 6):
        crowd.post(1, seat)
    pair.post(2, 1)

    def cells(study):
        return page.locator("#studies tr", has_text=study.id).locator("td")

    page.clock.set_fixed_time(pair.status()["waiting_since"] + 2.5 * 86400)
    since = re.compile(r"\d:\d\d.* \(2 days\)$")
    expect(cells(pair)).to_have_text([pair.id, "open", "2", "seat 2", since, "2", "3"])
    expect(cells(crowd)).to_have_text([crowd.id, "open", "1", "seats 1, 2, 5, 7–50", since, "50", "3"])
    expect(cells(finished)).to_have_text([finished.id, "finished", "1", "", "", "2", "2"])
    expect(cells(refused)).to_have_text([refused.id, "refused by seat 2", "1", "", "", "3", "1"])
    expect(page.locator("#no-studies")).to_be_hidden()
    expect(page.locator("#no-workers")).to_be_hidden()
    for width in (1200, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.screenshot(path=tmp_path / f"studies-{width}.png", full_page=True)
    site.http.delete(pair.path)
    expect(cells(pair)).to_have_count(0)
    assert page.problems == []


def test_page_shows_who_is_online_and_for_whom_each_question_waits_and_asks_for_no_worker(site, page, tmp_path):
    trial, new = Members(site, "7c1e52b0a9d4", "sssssa"), Members(site, "d40b6a83f217", "ssba", join=False)
    for number in (1, 2, 3):
        done(trial.ask(6, number))
    site.kill_master()  # a restart forgets who has been seen
    site.start_master()
    done(new.join(2))
    done(trial.answer(1, 1, refusal=True))
    done(trial.answer(2, 1, refusal=True))
    study = trial.next(1)["study"]
    for number in (1, 2, 3):
        done(trial.post(study, 1, number))
    page.goto(site.url)
    sign_in(page, OWNER_TOKEN)

    def cells(table, id):
        return page.locator(f"#{table} tr", has_text=id).locator("td")

    expect(cells("networks", trial.id)).to_have_text(
        [trial.id, "sites offline", "sites 1–3", "sites 4, 5; analyst 6", "3"]
    )
    expect(cells("networks", new.id)).to_have_text([new.id, "yet to join: sites 1, 3; analyst 4", "site 2", "", "0"])
    for number, state, step, late in [
        (1, "refused", "", ""),
        (2, "waiting", "1", "sites 4, 5"),
        (3, "waiting", "", "sites 4, 5"),
    ]:
        id = f"{number} of {trial.id}"
        expect(cells("questions", id)).to_have_text([id, state, "member 6", step, late, re.compile(r"\d:\d\d")])
    expect(page.locator("#no-workers")).to_be_hidden()
    expect(page.locator("#no-studies")).to_be_visible()
    assert page.locator("#networks").bounding_box()["y"] < page.locator("#no-jobs").bounding_box()["y"]
    for width in (1200, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.screenshot(path=tmp_path / f"networks-{width}.png", full_page=True)
    rest.start(site, rest.upload(site, *problem()))
    expect(page.locator("#no-workers")).to_be_visible()
    assert page.problems == []


def test_api_page_works_offline_and_a_wrong_token_is_asked_for_again(site, page):
    page.goto(f"{site.url}/docs")
    expect(page.get_by_text("/v1/workers", exact=True)).to_be_visible()
    assert page.problems == []
    page.goto(site.url)
    sign_in(page, "guess")
    expect(page.get_by_role("alert")).to_have_text("That is not the owner token.")
    expect(page.get_by_label("Owner token")).to_be_visible()
