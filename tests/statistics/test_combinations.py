"""The table in docs/statistics.md is what the commands do."""

import json
import re
from pathlib import Path

import pytest

from support.columns import cut
from support.studies import people, split, write_sites

PAGE = (Path(__file__).parents[2] / "docs" / "statistics.md").read_text()
ROWS = re.findall(r"^\| `(--.*?)` \| (\w+) \| (\w+) \| (\w+) \| (\w+) \|$", PAGE, re.MULTILINE)
FRAME = people(120).assign(o=lambda f: f.dose / 10, g=lambda f: f.index // 4)
MODEL = ["--target", "ill", "--features", "age,smoker"]


def alone(command, folder, flags):
    return command("fit", write_sites(folder, {"all": FRAME})["all"], *MODEL, *flags, "--blocks", 1, "--json")


def in_steps(command, folder, flags):
    later = flags[:2] if "auto" in flags or "--lasso" in flags else []
    table, files = write_sites(folder, {"all": FRAME})["all"], ["--output", folder / "blocks", "--key", folder / "key"]
    if later:
        assert "give it to `result`" in command("encode", table, *MODEL, "--ridge", "auto", *files).stderr
    if (encoded := command("encode", table, *MODEL, *flags[len(later) :], *files, "--blocks", 1)).returncode:
        return encoded
    return command("result", command("submit", folder / "blocks").stdout.strip(), *files[2:], *later, "--json")


def by_rows(command, folder, flags, url):
    tables = write_sites(folder, dict(zip("ab", split(FRAME, 2), strict=True)))
    return command("study", "rehearse", *tables.values(), *MODEL, *flags, "--master", url, "--json")


def by_columns(command, folder, flags, url):
    tables = write_sites(folder, cut(FRAME, {"a": ["ill", "age", "w", "o", "g"], "b": ["smoker"]}))
    study = ["--split", "columns", "--id", "id", "--master", url]
    return command("study", "rehearse", *tables.values(), *MODEL, *flags, *study, "--json")


def test_table_has_been_found():
    assert len(ROWS) == 10


@pytest.mark.long
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_option_works_or_is_refused_as_the_table_says(command, cluster, tmp_path, row):
    option, *cells = row
    for number, (kind, cell) in enumerate(zip((alone, in_steps, by_rows, by_columns), cells, strict=True)):
        cases = {(): cell != "no"} | ({} if "--family" in option else {("--family", "poisson"): cell == "all"})
        for family, works in cases.items():
            (folder := tmp_path / f"{number}{len(family)}").mkdir()
            run = kind(command, folder, [*option.split(), *family], *[cluster] * (number > 1))
            assert run.returncode == (0 if works else 2), (kind.__name__, family, run.stderr)
            assert json.loads(run.stdout)["converged"] if works else re.search("cannot have|is for|need", run.stderr)
