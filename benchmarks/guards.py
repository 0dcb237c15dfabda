"""Whether any formula gets past the guards of a study by rows, and how often they refuse an ordinary model.

Nothing here is timed, and every draw is seeded. `python benchmarks/guards.py leaks` or `... refusals` runs one half.
The second half needs ../shared/data, and the history that holds the last release without these guards.

The first half draws formulas from the whole expression language, with weights, offsets and robust errors, on tables
with planted rare rows. For each model that passes, it recomputes every sum that a seat received, and takes each other
person's leverage in the others' pool.
"""

import json
import subprocess
import sys
import tempfile
from collections import Counter
from itertools import count
from pathlib import Path

from harness import figure, finish, target

from orthofit.client.inputs.tables.formulas.operations import FUNCTIONS, OPERATORS
from orthofit.client.inputs.tables.formulas.stateful import STATEFUL

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))
from support.first_release import unpack_release  # noqa: E402
from support.guard_audit import LIMIT, audit  # noqa: E402
from support.odd_models import odd_model  # noqa: E402
from support.ordinary_models import ordinary_model, write_data_sets  # noqa: E402

PASSING, UNGUARDED, ORDINARY = 2000, 300, 200
EARLIER_RELEASE = "f444aca"
_EXAMPLES = 5
_EXCUSES = {
    "warned": "plain, and the row's own seat warned",
    "too small": "plain, and the row's own seat was too small to judge",
}
# The working tree's compiled kernels are not that release's.
_EARLIER_MAIN = """
import json, sys
sys.path[:0] = [sys.argv[1], sys.argv[1] + "/orthofit/tests"]
sys.modules["orthofit.common._kernels"] = None
from orthofit.client import InputError, study as module
from support.studies import study
assert module.__file__.startswith(sys.argv[1])

def finishes(tables, model):
    try:
        return not study(tables, **model).errors
    except InputError:
        return False

print(json.dumps([finishes(*each) for each in json.load(sys.stdin)]))
"""


def leaks():
    counts, uses = Counter(), set()
    for seed in count():
        if counts["passed"] == PASSING:
            break
        case = odd_model(seed)
        found = audit(case.tables, **case.model)
        counts.update([found.verdict, *found.exposures])
        uses |= found.uses
        if found.verdict == "passed":
            counts.update({"free-form": not found.plain, "with a warning": found.warned, case.model["family"]: 1})
        elif found.verdict == "fault":
            figure(f"fault, {case}: {found.reason}")
        for kind in sorted(found.exposures.keys() - {"warned", "too small"}):
            if kind == "leak" or counts[kind] <= _EXAMPLES:
                figure(f"{kind}, {case}: {max(found.exposures[kind], key=lambda each: each.leverage)}")
    kinds = ", ".join(
        f"{counts[kind]:,} {kind}" for kind in ("free-form", "with a warning", "gaussian", "binomial", "poisson")
    )
    figure(f"{PASSING:,} of {seed:,} models pass: {kinds}")
    for kind, words in _EXCUSES.items():
        figure(f"{counts[kind]} with a leverage over {LIMIT}: {words}")
    target(f"other models with a leverage over {LIMIT}", counts["leak"], at_most=0)
    target("studies that neither finish nor end in a clean refusal", counts["fault"], at_most=0)
    unused = sorted({*FUNCTIONS, *STATEFUL, *(each.__name__ for each in OPERATORS)} - uses)
    target(" ".join(["operators and functions in no model that passes", *unused]), len(unused), at_most=0)

    cases = map(odd_model, range(UNGUARDED))
    exposed = sum("leak" in audit(case.tables, min_cell=0, **case.model).exposures for case in cases)
    target(f"leaks that the audit finds in the first {UNGUARDED}, with --min-cell 0", exposed, at_least=1)


def finished_earlier(folder, studies):
    """For each of these tables and models, whether the earlier release's own code finishes the study."""
    unpack_release(folder, EARLIER_RELEASE)
    command, given = [sys.executable, "-P", "-c", _EARLIER_MAIN, folder], json.dumps(studies, default=str)
    return json.loads(subprocess.run(command, input=given, stdout=subprocess.PIPE, text=True, check=True).stdout)


def refusals():
    """The rules were tuned on the first batch, and not on the second."""
    for first in (0, ORDINARY):
        figure(f"seeds from {first}:")
        refusals_among(range(first, first + ORDINARY))


def refusals_among(seeds):
    with tempfile.TemporaryDirectory() as folder:
        tables = write_data_sets(ROOT.parent / "shared" / "data", Path(folder))
        models = {seed: ordinary_model(seed) for seed in seeds}
        audits = {seed: audit(tables[name], **model) for seed, (name, model) in models.items()}
        refused = [seed for seed, found in audits.items() if found.verdict != "passed"]
        studies = [(tables[models[seed][0]], models[seed][1]) for seed in refused]
        earlier = finished_earlier(Path(folder) / "earlier", studies)
        new, real = [seed for seed, finished in zip(refused, earlier, strict=True) if finished], 0
        for seed in new:
            name, model = models[seed]
            highest = audit(tables[name], min_cell=0, **model).highest
            real += max(highest.values()) > LIMIT
            figure(f"seed {seed}, {name}: {model}")
            figure(f"    {audits[seed].reason}")
            shown = (f"{leverage:.3f} in {where}" for where, leverage in highest.items())
            figure(f"    the highest leverage in a seat's others' pool would be {', '.join(shown)}")
    passed = [found for found in audits.values() if found.verdict == "passed"]
    by_data = Counter(models[seed][0] for seed in new)
    figure(f"{len(refused)} of {ORDINARY} ordinary models are refused, {len(new)} of them newly: {dict(by_data)}")
    figure(f"{real} of the newly refused would give some row a leverage over {LIMIT}")
    figure(f"{sum(found.warned for found in passed)} of the {len(passed)} that pass draw the warning of an outlier")
    figure(
        f"those that pass with a leverage over {LIMIT}: {dict(Counter(k for each in passed for k in each.exposures))}"
    )
    faults = sum(found.verdict == "fault" for found in audits.values())
    target("ordinary models that end in a fault", faults, at_most=0)
    target("share of ordinary models that are newly refused", len(new) / ORDINARY, at_most=0.02)


for half in (leaks, refusals):
    if half.__name__ in sys.argv or len(sys.argv) == 1:
        half()
finish()
