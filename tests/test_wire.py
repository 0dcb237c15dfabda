import contextlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from orthofit.common import wire
from orthofit.common.blocks import Layout
from orthofit.common.errors import InputError
from support.strategies import messages

arrays = hnp.arrays(np.float64, hnp.array_shapes(max_dims=2, min_side=0))
counts = st.integers(0, 2**40)


@given(st.text(), counts, counts, arrays)
def test_answer_survives_bit_for_bit(job, block, round, value):
    back = wire.Answer.unpack(wire.Answer(job, block, round, value.T).pack())
    assert (back.job, back.block, back.round, back.value.shape) == (job, block, round, value.T.shape)
    assert back.value.tobytes() == value.T.tobytes()


@given(st.none() | arrays, st.lists(st.tuples(st.text(), counts)), counts)
def test_orders_survive(operand, keep, number):
    task = wire.Task("job", "data", number, number, "gradient", Layout(number, 3, 1, 8), 0, "ab", operand)
    back = wire.Orders.unpack(wire.Orders(task, keep).pack())
    assert back.keep == keep
    np.testing.assert_equal(vars(back.task), vars(task))


@given(st.binary() | messages(["job", "block", "round", "value"]).map(msgpack.packb))
def test_any_body_is_an_answer_or_an_input_error(body):
    with contextlib.suppress(InputError):
        assert wire.Answer.unpack(body).value.dtype == np.float64


@pytest.mark.parametrize("size", [8, 256, 65_536])
def test_block_header_agrees_with_msgpack(size):
    assert msgpack.unpackb(wire.block_header(size) + bytes(size)) == bytes(size)
    packed = msgpack.packb(bytes(size))
    assert wire.parse_block_header(packed) == (len(packed) - size, size)


@given(st.integers(1, 500), st.integers(1, 50))
def test_blocks_are_cut_as_numpy_cuts(rows, blocks):
    layout = Layout(rows, 1, 1, blocks)
    for block, expected in enumerate(np.array_split(np.arange(rows), blocks)):
        assert np.array_equal(np.arange(rows)[layout.span(block)], expected)
        assert layout.block_rows(block) == len(expected)
