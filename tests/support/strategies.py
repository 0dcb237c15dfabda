"""msgpack values that are nearly, or not at all, what a route expects."""

import msgpack
from hypothesis import strategies as st

scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.integers(0, 3)
    | st.floats()
    | st.text(max_size=8)
    | st.binary(max_size=16)
    | st.just(msgpack.ExtType(1, b"x"))
)
anything = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=5,
)
near_arrays = st.fixed_dictionaries(
    {
        "shape": st.lists(st.sampled_from([0, 1, 2, -1, 2**39, 2**62, 1.5]), max_size=3) | scalars,
        "data": st.sampled_from([0, 8, 16, 32]).flatmap(lambda size: st.binary(min_size=size, max_size=size)) | scalars,
    }
)


def messages(names, **valid):
    fields = dict.fromkeys(names, anything | near_arrays)
    spoilt = st.fixed_dictionaries({}, optional=fields).map(lambda changes: {**valid, **changes})
    one_spoilt = st.tuples(st.sampled_from(names), anything | near_arrays).map(lambda pair: {**valid, pair[0]: pair[1]})
    return spoilt | one_spoilt | anything
