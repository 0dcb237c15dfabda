"""The C kernels against NumPy, and the NumPy versions that stand in where there is no compiler."""

import threading
import warnings
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orthofit.client import encode
from orthofit.client.encoding import mixing
from orthofit.client.encoding.blocks import multiply_rows
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.transforms.butterflies import Butterflies
from orthofit.client.runtime.triangles import triangle_multiplier
from orthofit.common import compiled
from orthofit.common.blocks import normal_product
from support.data import problem, relative_error, stacked
from support.system import require

widths = st.integers(1, 30) | st.sampled_from([101, 119, 120, 121, 130, 245, 511, 513, 1001])


@pytest.fixture(scope="module")
def kernels():
    require(compiled.kernels, "the C kernels were not built")
    return compiled.kernels


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


@given(st.integers(1, 600), widths)
def test_fused_gradient_equals_two_products(kernels, rows, width):
    block, vector = normal(rows, width), normal(width)
    np.testing.assert_allclose(normal_product(block, vector), block.T @ (block @ vector), atol=1e-10)


@given(st.integers(1, 50), widths)
def test_product_in_place_equals_numpys_and_stays_inside_its_rows(kernels, rows, width):
    data, matrix = normal(rows + 2, width), normal(width, width)
    expected = np.vstack([data[0], data[1:-1] @ matrix, data[-1]])
    data[1:-1] = multiply_rows(matrix, data[1:-1])
    np.testing.assert_allclose(data, expected, atol=1e-11)


@given(st.integers(6, 64), widths)
def test_rotation_equals_numpys_and_leaves_other_rows_alone(kernels, size, width):
    data, matrices, signs = normal(3 * size, width), normal(2, size, size), np.sign(normal(2 * size))
    order, expected = np.random.default_rng(size).permutation(3 * size)[: 2 * size], data.copy()
    expected[order] = (matrices[::-1] @ (signs[:, None] * data[order]).reshape(2, size, width)).reshape(-1, width)
    kernels.rotate(data, width, order, signs, matrices, np.array([1, 0]), size)
    np.testing.assert_allclose(data, expected, atol=1e-12)


@given(widths | st.sampled_from([55, 56, 57, 113]), st.booleans())
def test_butterflies_equal_numpys_and_leave_other_rows_alone(kernels, width, transpose):
    secrets, data = Butterflies.draw(Keystream(width), np.arange(1, 1400, 2)), normal(1401, width)
    expected = data.copy()
    with mock.patch.object(compiled, "kernels", None):
        secrets.apply(expected, transpose)
    secrets.apply(data, transpose)
    np.testing.assert_allclose(data, expected, atol=1e-13)


def test_kernels_refuse_arrays_that_do_not_fit(kernels):
    for call in (
        lambda: kernels.rotate(normal(8, 2), 2, np.arange(1, 9), np.ones(8), np.eye(8), np.array([0]), 8),
        lambda: kernels.rotate(normal(8, 2), 2, np.arange(8), np.ones(8), np.eye(8), np.array([1]), 8),
        lambda: kernels.normal_product(normal(3, 3), normal(2), normal(2), normal(2)),
        lambda: kernels.multiply(normal(4, 3), 3, np.eye(3), normal(3)),
        lambda: kernels.butterflies(normal(512, 2), 2, np.arange(1, 513), np.ones(512), np.ones(768), False),
        lambda: kernels.butterflies(normal(512, 2), 2, np.arange(512), np.ones(512), np.ones(767), False),
    ):
        with pytest.raises(ValueError, match="do not fit"):
            call()


@pytest.mark.filterwarnings("ignore:the transform")
@pytest.mark.parametrize("transform", ["mix", "garbled"])
def test_everything_works_without_the_kernels(monkeypatch, transform):
    monkeypatch.setattr(compiled, "kernels", None)
    a, b = problem(70_001, 9)
    encoded = encode(a, b, transform=transform)
    rows = stacked(encoded)
    gram = np.array([normal_product(rows, unit) for unit in np.eye(10)])
    x = encoded.key.decode(np.linalg.solve(gram[:9, :9], gram[:9, 9]))
    assert relative_error(x, np.linalg.lstsq(a, b)[0]) < 1e-12


def test_only_the_first_large_encoding_without_the_kernels_warns(kernels, monkeypatch):
    monkeypatch.setattr(mixing, "SLOW_NUMBERS", 4000)
    monkeypatch.setattr(mixing, "_slowness_told", threading.Lock())

    def warned(rows):
        with warnings.catch_warnings(record=True, action="always") as caught:
            encode(*problem(rows, 3))
        return [str(each.message) for each in caught]

    assert warned(2000) == []
    monkeypatch.setattr(compiled, "kernels", None)
    assert warned(600) == []
    (message,) = warned(2000)
    assert "without its C kernels" in message
    assert "Install GCC or Clang" in message
    assert warned(2000) == []


@given(st.integers(0, 40), st.integers(1, 70), st.integers(0, 3), st.sampled_from(["C", "F", "extended"]))
def test_triangular_product_in_place_equals_a_dense_one(height, size, extra, layout):
    triangle = np.triu(normal(size, size))
    before = normal(height, size + extra).astype(np.longdouble if layout == "extended" else float)
    triangle_multiplier(triangle)(rows := np.array(before, order="F" if layout == "F" else "C"))
    np.testing.assert_allclose(rows, np.hstack([before[:, :size] @ triangle, before[:, size:]]), atol=1e-12)
