"""The keywords that the entry points take, and their sorting into each stage's options."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self, TypedDict

from orthofit.client.encoding.options import EncodingOptions
from orthofit.client.remote.options import JobOptions
from orthofit.common import limits


class EncodingKeywords(TypedDict, total=False):
    blocks: int | None
    transform: str
    hide: Literal["all", "model", "rows"]
    seed: int | None


class ProductKeywords(EncodingKeywords, total=False):
    quorum: int | None
    replicas: int
    backups: bool
    deadline: float | None
    timeout: float | None


class Keywords(ProductKeywords, total=False):
    method: Literal["exact", "paper"]
    tol: float | None
    max_rounds: int | None
    step: float | None
    step_decay: float | None


@dataclass(frozen=True)
class Options:
    encoding: EncodingOptions = field(default_factory=EncodingOptions)
    job: JobOptions = field(default_factory=JobOptions)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], allowed: type = Keywords) -> Self:
        """Check a caller's keywords, which must be among those of `allowed`, and warn of weak choices."""
        for name in keywords.keys() - allowed.__annotations__.keys():
            close = difflib.get_close_matches(name, allowed.__annotations__, 1)
            raise TypeError(f'no option "{name}".' + (f' Did you mean "{close[0]}"?' if close else ""))
        job = dict(keywords)
        encoding = {each.name: job.pop(each.name) for each in fields(EncodingOptions) if each.name in job}
        options = cls(EncodingOptions(**encoding), JobOptions(**job))
        options.job.check_quorum(options.encoding.blocks or limits.MAX_BLOCKS)
        options.encoding.warn_of_weak_choices()
        return options
