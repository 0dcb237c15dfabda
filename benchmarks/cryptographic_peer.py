"""10,000 × 10 beside MPyC: three local parties that compute on secret shares.

MPyC's guarantee is the stronger one: it is proved that one curious party learns nothing of the data.
"""

import json
import subprocess
import sys

import numpy as np
from harness import difference, figure, problem, running_cluster, timed

a, b = problem(10_000, 10)


async def on_shares(mpc):
    """Gauss-Jordan elimination on the normal equations, in 64-bit fixed point. Party 0 owns the data."""
    await mpc.start()
    number, columns = mpc.SecFxp(64), a.shape[1]
    data = np.column_stack([a, b]) / len(a) ** 0.5
    rows = mpc.input(number.array(data if mpc.pid == 0 else data * 0 + 0.5, integral=False), senders=0)
    system = rows[:, :columns].T @ rows
    for k in range(columns):
        pivot = system[k] * (1 / system[k, k])
        system = system - np.outer(system[:, k], pivot)
        system = np.vstack((system[:k], pivot.reshape(1, -1), system[k + 1 :]))
    x = await mpc.output(system[:, columns])
    await mpc.shutdown()
    return x.tolist()


if "-M3" in sys.argv:
    from mpyc.runtime import mpc  # importing it starts the other two parties

    print(json.dumps(timed(lambda: mpc.run(on_shares(mpc)))))
else:
    from orthofit.client import lstsq

    expected = np.linalg.lstsq(a, b)[0]
    seconds, x = json.loads(subprocess.check_output([sys.executable, __file__, "-M3", "--no-log"]))
    figure(f"MPyC: {seconds:.2f} s, {difference(np.array(x), expected):.0e} from NumPy")
    with running_cluster(2) as cluster:
        seconds, solution = timed(lambda: lstsq(a, b, master=cluster))
    figure(f"orthofit: {seconds:.2f} s, {difference(solution.x, expected):.0e} from NumPy")
