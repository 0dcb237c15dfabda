"""Encoding, the Hadamard transform and a worker's gradient, beside what the hardware can do.

At 100 columns, the four passes of `mix` are about half of an encoding. At 1,000 columns they are under a tenth, and the
mask is over half.
"""

import warnings
from unittest import mock

import fht_cpu
import numpy as np
from harness import figure, finish, in_turn, problem, target, warm_memory
from threadpoolctl import threadpool_limits

from orthofit.client import encode
from orthofit.client.encoding.transforms.hadamard import hadamard
from orthofit.common import compiled
from orthofit.common.blocks import compute


def without_kernels(work):
    def run():
        with mock.patch.object(compiled, "kernels", None):
            work()

    return run


def encoding():
    a, b = problem(2**20 + 1, 100)
    spare = a[:-1].copy()
    contenders = {
        "copy into an existing array": lambda: np.copyto(spare, a[:-1]),
        "copy into a new array": lambda: len(a[:-1].copy()),
        "encode 2^20 rows": lambda: encode(a[:-1], b[:-1]).key,
        "encode 2^20 + 1 rows": lambda: encode(a, b).key,
    }
    seconds, _ = in_turn(contenders, 7)
    seconds |= in_turn({"encode without the C kernels": without_kernels(contenders["encode 2^20 rows"])}, 1)[0]
    for name, value in seconds.items():
        figure(f"{name}: {value:.3f} s")
    whole = seconds["encode 2^20 rows"]
    target("encoding / a copy into a new array", whole / seconds["copy into a new array"], at_most=25)
    target("encoding / a copy into an existing array", whole / seconds["copy into an existing array"], at_most=25)
    pair = {name: contenders[name] for name in ("copy into an existing array", "encode 2^20 rows")}
    copy, warm = in_turn(pair, 7, warm_memory)[0].values()
    figure(f"with memory warmed before each run: copy {copy:.3f} s, encoding {warm:.2f} s, ratio {warm / copy:.1f}")
    target("one more row / 2^20 rows", seconds["encode 2^20 + 1 rows"] / whole, at_most=1.1)


def hadamard_transform():
    rows = problem(2**20, 100)[0]
    columns = rows.T.copy()
    assert np.allclose(hadamard(rows.copy()), fht_cpu.fht(columns, inplace=False).T / 2**10)
    contenders = {
        "ours, row-major": lambda: len(hadamard(rows)),
        "fht-cpu, row-major": lambda: len(fht_cpu.fht(rows, axis=0)),
        "fht-cpu, column-major": lambda: len(fht_cpu.fht(columns)),
    }
    for name, value in in_turn(contenders, 3)[0].items():
        figure(f"Hadamard transform of 2^20 × 100, {name}: {value:.2f} s")


def gradient(rows, columns):
    """Eight blocks in turn, as a worker has them, so that none stays in the cache."""
    blocks, point = [problem(rows // 8, columns + 1)[0] for _ in range(8)], np.ones(columns + 1)
    contenders = {
        "GEMV": lambda: [len(block @ point) for block in blocks],
        "gradient": lambda: [compute("gradient", block, columns, 0, point[1:]) for block in blocks],
    }
    with threadpool_limits(1):
        seconds, _ = in_turn({**contenders, "without the C kernels": without_kernels(contenders["gradient"])}, 15)
    figure(
        f"{rows:,} × {columns}, one thread: " + ", ".join(f"{name} {value:.3f} s" for name, value in seconds.items())
    )
    target("gradient / GEMV", seconds["gradient"] / seconds["GEMV"], at_most=1.3)


warnings.filterwarnings("ignore", module="fht_cpu")  # it says that it copies a row-major array
encoding()
hadamard_transform()
gradient(2**20, 100)
gradient(2**17, 1000)
finish()
