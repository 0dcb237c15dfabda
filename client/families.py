"""Families other than the Gaussian, by name."""

from typing import Any

FAMILIES: dict[str, Any] = {}
