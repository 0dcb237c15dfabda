"""Matrix products through the pipeline, and the triangular factor that a Gram matrix stands for."""

import numpy as np

from orthofit.client.encoding.factors import encode_factors
from orthofit.client.encoding.key import Key
from orthofit.client.inputs.problem import Problem
from orthofit.client.results.inference import Triangle
from orthofit.common.blocks import Array
from orthofit.common.errors import OrthofitError, warn

from .pipeline import Pipeline

# Past this, inverting a Gram matrix leaves fewer than five digits.
WORST_CONDITION = 1e11
_WORST_FOR_A_ROOT = 1e8


def cross_product(pipeline: Pipeline, problem: Problem) -> Array:
    """A'B for the problem's features and targets. Only a product from every block can be checked."""
    factors, options = pipeline.encode(problem, encode_factors), pipeline.options.job
    with pipeline.upload(factors.blocks, with_probe=True) as upload:
        job = upload.start("cross", options)
        value = job.result(status := job.wait())
        if status.converged:
            upload.check(job, "cross", value)
        elif not (options.deadline or 0 < (options.quorum or 0) < upload.layout.blocks):
            raise OrthofitError(f"the master ended job {job.id} without every block's answer")
    return np.asarray(factors.left.T @ value @ factors.right)


def gram_root(pipeline: Pipeline, problem: Problem) -> Array | None:
    """A matrix L with L'L = A'A, even where A's columns are dependent. None if the job was stopped.

    Unless the mask whitens, nearly dependent columns leave too few digits. They are then sent again under one that
    does.
    """
    factors = pipeline.encode(problem, encode_factors)
    with pipeline.upload(factors.blocks, with_probe=True) as upload:
        gram = pipeline.gram(upload)
    if gram is None:
        return None
    values, vectors = np.linalg.eigh(gram)
    if pipeline.options.encoding.hide != "all" and not values[0] > values[-1] / _WORST_FOR_A_ROOT:
        return gram_root(pipeline.hiding_all(), problem)
    return np.asarray((vectors * np.sqrt(values.clip(0))).T @ factors.left)


def unmask_gram(key: Key, gram: Array) -> Triangle | None:
    """The standard columns' triangular factor, from the encoded ones' Gram matrix. None if too few digits are left."""
    values, vectors = np.linalg.eigh(gram)
    if not values[0] > values[-1] / WORST_CONDITION:
        cause = f"the columns are too close to dependent for --hide {key.hides}"
        warn(f"standard errors are withheld: {cause}. Use --hide all.")
        return None
    return Triangle.from_whitener(key.columns, key.unmask(vectors / np.sqrt(values)))
