"""The entry points for studies, in which several owners fit one model without pooling their tables."""

import os
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from orthofit.common.errors import InputError

from .inputs.reading import ReadKeywords, as_name, as_names, model_spec, split_keywords
from .remote.cluster import Master
from .remote.master import connect
from .results.fit import Fit
from .results.plots import check_plot, save_plot
from .runtime.asking import agreed_already, ask_by_input
from .runtime.stopwatch import Stopwatch
from .studies.columns.choice import OwnChoice
from .studies.creating import Split, check_roster, invite, study_model
from .studies.joining import JoinOptions, Participant


def _as_id(names: Any) -> str | None:
    """Several columns, as --id takes them."""
    if not isinstance(names, list | tuple):
        return as_name("id", names)
    return ",".join('"' + name.replace('"', '""') + '"' if {",", '"'} & set(name) else name for name in as_names(names))


def create_study(
    folder: str | PathLike[str],
    owners: Sequence[str],
    target: str | None = None,
    *,
    split: str = "rows",
    id: str | Sequence[str] | None = None,
    features: Sequence[str] = (),
    drop: Sequence[str] = (),
    formula: str | None = None,
    intercept: bool = True,
    weights: str | None = None,
    offset: str | None = None,
    ridge: float | str = 0.0,
    lasso: float | str | None = None,
    l1_ratio: float | None = None,
    family: str = "gaussian",
    robust: bool = False,
    errors: str | None = None,
    cluster: Sequence[str] = (),
    categorical: Sequence[str] = (),
    where: str | None = None,
    event: Any = None,
    owner_effects: bool = False,
    master: Master = None,
    token: str | None = None,
    ca: str | None = None,
) -> dict[str, Path]:
    """Set a study up on a master, and write an invitation for each owner. This is `orthofit study create`.

    Whoever calls this knows the study's secret. So it should be one of the owners, and never the master's operator.

    Args:
        folder: Where to write `OWNER.invite` for each owner. It is made if need be.
        owners: Their names, from 2 to 100 of them. By rows, the first one's seat makes the study's decisions.
        target, features, drop, formula, intercept, weights, offset, family: The model, as in `fit`. By rows, a
            formula such as "Surv(time, died) ~ age + strata(sex)" gives a Cox model, which is stratified by owner.
        ridge, lasso, l1_ratio: Its penalty, as in `fit`.
        split: "rows", for owners who hold the same columns for different people, or "columns", for owners who hold
            different columns about the same people. By columns, each term goes to the owner that has its columns.
        id: By columns, the column that identifies a row, or several. An owner may name others when it joins.
        robust, errors, cluster: The standard errors, as in `fit`. Rows of two owners are never in one cluster.
        categorical: Columns that every owner treats as categories, though they hold numbers.
        where, event: By rows, the condition that chooses the rows and a logistic or Cox model's event, as in `fit`.
        owner_effects: Whether to add a category `owner`, which a formula may use too. It shows all owners each one's
            row count and means.
        master: The master's URL, as the owners reach it, or a `LocalCluster`. Default: ORTHOFIT_MASTER.
        token, ca: The master's owner token and its certificate's authority, as in `lstsq`.

    Returns:
        The path of each owner's invitation. Pass it to that owner alone, as you would a password.
    """
    roster, division = as_names(owners), Split(split, _as_id(id))
    check_roster(roster)
    terms = {"target": target, "features": features, "drop": drop, "formula": formula, "intercept": intercept}
    choices = {
        "family": family,
        "ridge": ridge,
        "lasso": lasso,
        "l1_ratio": l1_ratio,
        "robust": robust,
        "errors": errors,
    }
    spec = model_spec(**terms, **choices, weights=weights, offset=offset, cluster=cluster, where=where, event=event)
    model = study_model(spec, as_names(categorical), owner_effects, division)
    if master is None and not os.environ.get("ORTHOFIT_MASTER"):
        raise InputError("a study needs a master that all its owners can reach. Give `master`, or set ORTHOFIT_MASTER.")
    with connect(master, None, token, ca) as client:
        return invite(client, Path(folder), roster, model, division)


def join_study(
    invitation: str | PathLike[str],
    table: Any,
    *,
    id: str | Sequence[str] | None = None,
    features: Sequence[str] = (),
    drop: Sequence[str] = (),
    formula: str | None = None,
    where: str | None = None,
    yes: bool = True,
    min_cell: int | None = None,
    timeout: float | None = None,
    ca: str | None = None,
    plot: str | PathLike[str] | None = None,
    **reading: Unpack[ReadKeywords],
) -> Fit:
    """Take one owner's seat in a study, and wait for the pooled fit. This is `orthofit study join`.

    A journal is kept beside the invitation, so a call that is cut short can be made again, and goes on from there.

    Args:
        invitation: The path of this owner's invitation.
        table: This owner's rows, as in `fit`.
        id: By columns, this table's identifier, if it is not the invitation's.
        features, drop, formula: By columns, this owner's terms, as in `fit`. Default: its share of the invitation's
            terms, or else all its columns.
        where: By columns, the condition that chooses this owner's rows, as in `fit`.
        yes: Whether this call is the owner's consent. If False, it first shows what would leave, and asks.
        min_cell: The fewest rows that may stand apart from the rest. Default: 3. 0 turns this seat's guards off.
        timeout: The seconds to wait for the other owners. Default: for ever.
        ca: The authority that signed the master's certificate.
        plot: Where to draw the fit, as in `fit`. It shows the residuals of this owner's rows, in a study by rows.
        **reading: How to read the table, as in `fit`.

    Returns:
        The same fit at every seat. Its `rounds` are the secure sums of a study by rows, or the workers' rounds.
    """
    stopwatch, (options, unknown) = Stopwatch(), split_keywords(reading)
    for name in unknown:
        raise TypeError(f'no option "{name}". The model comes with the invitation.')
    if plot is not None:
        check_plot(plot)
    own = model_spec(features=features, drop=drop, formula=formula, where=where)
    choice = OwnChoice(_as_id(id), own.features, own.drop, own.formula, own.where)
    with Participant(Path(invitation), table, options, JoinOptions(min_cell, timeout, ca, choice)) as participant:
        participant.seek_consent(agreed_already if yes else ask_by_input)
        with stopwatch.phase("solve"):
            result = participant.run()
        fit = result.to_fit(stopwatch.read())
        if plot is not None:
            save_plot(fit, result.own_residuals(fit), plot)
    return fit
