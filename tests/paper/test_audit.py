"""Statistics on the blocks alone tell nothing of the table, and each of them would if `mix` had too few passes."""

import csv

import numpy as np
import pytest

from orthofit.experiments import audit, column_audit

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:a seed")]


def findings(blocks):
    return {name for name, errors in audit.measure(blocks).items() if not errors < audit.FINDING}


def table(name, rows):
    return audit.TABLES[name](np.random.default_rng(rows), rows)


@pytest.mark.parametrize("rows", [30_000, 250_000])
@pytest.mark.parametrize("name", audit.TABLES)
def test_nothing_is_found_in_the_default_blocks(name, rows):
    assert findings(audit.default_blocks(table(name, rows), seed=0)) == set()


@pytest.mark.parametrize("name", audit.TABLES)
def test_nothing_is_found_in_the_rows_of_a_hidden_model(name):
    assert findings(audit.default_blocks(table(name, 30_000), seed=0, hide="model")) == set()


@pytest.mark.parametrize("width", [200, 600, 1500])
def test_twin_columns_show_unless_the_rotation_is_whole(width):
    twins = column_audit.twins(np.random.default_rng(0), width)
    hidden, shown = (audit.default_blocks(twins, seed=0, hide=hide)[:, :-1] for hide in ("model", "rows"))
    assert column_audit.sparse_axes(hidden) < audit.FINDING < column_audit.sparse_axes(shown)
    assert width < 1024 or column_audit.sparse_axes(column_audit.weakly_turned(twins[:, :-1], 1, 0)) > audit.FINDING


@pytest.mark.parametrize("rows", [1_000_000, pytest.param(4_000_000, marks=pytest.mark.processes)])
def test_single_row_categories_are_not_found_among_millions_of_rows(rows):
    assert findings(audit.default_blocks(table("rare_categories", rows), seed=0)) == set()


@pytest.mark.parametrize("name", [name for name in audit.TABLES if name != "gaussian"])
def test_every_statistic_catches_a_single_pass(name):
    assert findings(audit.weak_blocks(table(name, 250_000), 1, seed=0)) == set(audit.STATISTICS)


def test_two_passes_are_caught_too():
    found = findings(audit.weak_blocks(table("rare_categories", 250_000), 2, seed=0))
    assert found >= {"independent_components", "row_norms", "largest_leverage", "near_parallel_rows"}


def test_experiment_writes_its_figures_and_fails_on_a_finding(command, monkeypatch, tmp_path):
    monkeypatch.setattr(audit, "ROW_COUNTS", (30_000,))
    monkeypatch.setattr(audit, "TABLES", {"rare_categories": audit.rare_categories})
    monkeypatch.setattr(column_audit, "WIDTHS", (1100,))
    monkeypatch.setattr(audit, "FINDING", 8)  # the keys are fresh here
    assert command("experiment", "--audit", "--output", tmp_path).returncode == 0
    with (tmp_path / "audit.csv").open() as file:
        assert [row["passes"] for row in csv.DictReader(file)] == ["default", "default", "1", "2", "default", "1"]
    monkeypatch.setattr("orthofit.client.encoding.transforms.mix.count_passes", lambda rows: 1)
    assert command("experiment", "--audit", "--output", tmp_path).returncode == 1
