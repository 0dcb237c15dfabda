"""Studies by rows from cold, against pandas and statsmodels on the pooled CSV file. It needs 5 GB free in TMPDIR.

A study's time runs from starting `study create` to the end of the last `study join`. The master is already running,
with a state folder, so it syncs every message. The comparison with an earlier release needs the history that holds it.

A seat keeps up to 128 MiB of parsed rows in memory, and any more in a scratch file. With a million rows in all, each
seat has about 85 MB of them.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from csv_tables import model_flags, numbers, peer, write
from harness import difference, figure, finish, in_turn, target, timed
from seats import master, study

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))
from support.first_release import unpack_release  # noqa: E402

ROWS = 1_000_000
BEFORE_THE_GUARDS = "f444aca"
_MAIN = """
import sys
sys.path.insert(0, sys.argv.pop(1))
from orthofit.cli import main
assert main.__file__.startswith(sys.path[0])
main.main()
"""


def earlier_command(folder):
    """The words that run that release. It borrows today's compiled kernels, or it would lose time for lack of any."""
    unpack_release(folder, BEFORE_THE_GUARDS)
    for kernels in ROOT.glob("common/_kernels.*so"):
        shutil.copy(kernels, folder / "orthofit" / "common")
    sources = [folder, *(ROOT / name for name in ("cli", "client", "common"))]
    subprocess.run([sys.executable, "-m", "compileall", "-q", *sources], check=True)  # as an install does
    return [sys.executable, "-P", "-c", _MAIN, str(folder)]


def pool(path, tables):
    with path.open("wb") as file:
        for number, table in enumerate(tables):
            content = table.read_bytes()
            file.write(content.partition(b"\n")[2] if number else content)
    return path


def against_the_peer(folder, tables, pooled, family, most_time, most_sums):
    command = earlier_command(folder / family)
    contenders = {
        "study": lambda: study(folder, tables, model_flags(family)),
        "earlier": lambda: study(folder, tables, model_flags(family), command),
        "peer": lambda: peer(pooled, family),
    }
    seconds, results = in_turn(contenders, 5)
    result, peak = results["study"]
    figure(f"{family}: three seats {seconds['study']:.1f} s, pandas and statsmodels {seconds['peer']:.1f} s")
    target(f"{family}: time / the peer's", seconds["study"] / seconds["peer"], at_most=most_time)
    target(f"{family}: time / that of {BEFORE_THE_GUARDS}", seconds["study"] / seconds["earlier"], at_most=1.1)
    target(f"{family}: secure sums", result["rounds"], at_most=most_sums)
    target(f"{family}: difference from the peer", difference(numbers(result), results["peer"]), at_most=1e-9)
    return peak


with tempfile.TemporaryDirectory() as name, master(folder := Path(name)):
    tables = [write(folder / f"site{seed}.csv", ROWS // 3 + (seed == 0), seed) for seed in range(3)]
    pooled = pool(folder / "pooled.csv", tables)
    peaks = {
        "gaussian": against_the_peer(folder, tables, pooled, "gaussian", 0.8, 6),
        "binomial": against_the_peer(folder, tables, pooled, "binomial", 1, 15),
    }

    tables[0] = write(folder / "large.csv", 10 * ROWS // 3, 3)
    for family, peak in peaks.items():
        _, large_peak = study(folder, tables, model_flags(family))
        figure(f"{family}: a seat's peak is {peak / 1e6:.0f} MB, and {large_peak / 1e6:.0f} MB with ten times the rows")
        target(f"{family}: memory for ten times the rows", large_peak / peak, at_most=1.2)

    tables = [write(folder / f"small{seed}.csv", 2000, seed) for seed in range(50)]
    seconds, (result, _) = timed(lambda: study(folder, tables, model_flags("binomial")))
    figure(f"50 owners of 2,000 rows, logistic: {seconds:.0f} s")
    expected = peer(pool(folder / "pooled.csv", tables), "binomial")
    target("50 owners: difference from the peer", difference(numbers(result), expected), at_most=1e-9)
finish()
