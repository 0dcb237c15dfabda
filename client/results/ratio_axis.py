"""An axis whose positions are logarithms, and whose labels are round ratios."""

import math
from typing import Any

import numpy as np


def _round_ratios(low: float, high: float) -> list[float]:
    """About five that cover the range between these logarithms."""
    from matplotlib.ticker import MaxNLocator

    if high - low < 0.9:
        return list(MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(math.exp(low), math.exp(high)))
    first, last = low / math.log(10), high / math.log(10)
    if high - low >= 8:
        return [10.0**power for power in MaxNLocator(5, integer=True).tick_values(first, last)]
    steps = (1, 1.5, 2, 3, 5, 7) if high - low < 2.2 else (1, 2, 5) if high - low < 5 else (1, 3)
    return [step * 10.0**power for power in range(math.floor(first), math.ceil(last) + 1) for step in steps]


def ratio_axis(axes: Any) -> None:
    """Label the x axis. Call it once all is drawn."""
    low, high = axes.get_xlim()
    near = _round_ratios(*np.clip([low, high], -300, 300).tolist())
    ratios = [each for each in near if each > 0 and low <= math.log(each) <= high]
    axes.set_xticks(np.log(ratios), [f"{each:.10g}" for each in ratios])
