"""NIST's Statistical Reference Datasets for linear least squares."""

import re
from dataclasses import dataclass

import numpy as np

FLOORS = {
    "Norris": 12,
    "Pontius": 11.5,
    "NoInt1": 14,
    "NoInt2": 14,
    "Filip": 6,
    "Longley": 12,
    "Wampler1": 9,
    "Wampler2": 12,
    "Wampler3": 8.8,
    "Wampler4": 7,
    "Wampler5": 5,
}


@dataclass
class Reference:
    features: np.ndarray
    target: np.ndarray
    intercept: bool
    coefficients: np.ndarray
    std_errors: np.ndarray
    r_squared: float


def load(shared_data, name):
    lines = (shared_data / "nist" / f"{name}.dat").read_text().splitlines()
    certified = np.array([line.split()[1:] for line in lines[30:60] if re.match(r"\s*B\d+ ", line)], float)
    r_squared = next(float(line.split()[1]) for line in lines[30:60] if "R-Squared" in line)
    data = np.loadtxt(lines[60:])
    intercept = not name.startswith("NoInt")
    features = data[:, 1:] if name == "Longley" else data[:, 1:] ** np.arange(1, len(certified) + 1 - intercept)
    return Reference(features, data[:, 0], intercept, certified[:, 0], certified[:, 1], r_squared)


def digits(found, certified):
    return -np.log10(max(np.max(np.abs(np.asarray(found) / certified - 1)), 1e-16))
