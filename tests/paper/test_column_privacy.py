"""What a study by columns shows the master: what docs/privacy.md lists, and nothing that the audit finds."""

import functools

import msgpack
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import subspace_angles

from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.transforms import Mix, mix
from orthofit.client.studies.columns import part, site, work
from orthofit.client.studies.protocol.keys import hash_identifiers
from orthofit.experiments import audit
from support.columns import cut, run_study
from support.proxy import Proxy

SHARES = {"a": ["x0", "x1", "x2"], "b": ["x3", "x4", "x5", "x6"], "c": ["x7", "x8", "x9"]}
SEED = bytes(32)


@pytest.fixture
def parts(cluster, tmp_path, monkeypatch):
    """Each owner's part of a table as the master receives it, under fixed secrets and with the guards off."""
    monkeypatch.setattr(work, "transform_seed", lambda secret, terms: SEED)
    monkeypatch.setattr(part, "Keystream", functools.partial(Keystream, 1))
    monkeypatch.setattr(site, "hash_identifiers", lambda secret, terms, texts: hash_identifiers(SEED, b"", texts))

    def upload(table):
        with Proxy(cluster.rpartition(":")[2]) as proxy:
            ended = run_study(
                proxy.url, tmp_path, cut(pd.DataFrame(table).add_prefix("x"), SHARES, True), "x9", min_cell=0
            )
        assert ended.fit.rows_used == len(table)
        found = []
        for path in ended.invitations.values():
            token = path.read_text().partition('"token": "')[2][:64].encode()
            blocks = sorted(each for each in proxy.requests if b"/part/blocks/" in each[:200] and token in each[:1000])
            values = b"".join(msgpack.unpackb(each.partition(b"\r\n\r\n")[2]) for each in blocks)
            found.append(np.frombuffer(values).reshape(len(table), -1))
        return found

    return upload


def findings(parts):
    return {name for name, errors in audit.measure(np.hstack(parts)).items() if not errors < audit.FINDING}


@pytest.mark.long
@pytest.mark.parametrize("name", audit.TABLES)
def test_audit_finds_nothing_in_the_parts(parts, name):
    assert findings(parts(audit.TABLES[name](np.random.default_rng(0), 30_000))) == set()


@pytest.mark.long
def test_audit_would_find_single_row_categories_under_too_few_passes(parts, monkeypatch):
    table = audit.rare_categories(np.random.default_rng(0), 250_000)
    assert findings(parts(table)) == set()
    monkeypatch.setattr(mix, "count_passes", lambda rows: 1)
    assert findings(parts(table)) == set(audit.STATISTICS)


def test_master_alone_learns_the_canonical_correlations_and_with_an_owner_the_rows_up_to_the_mask(parts):
    rng = np.random.default_rng(0)
    table = rng.standard_normal((2000, 10)) + rng.standard_normal((2000, 1))
    (first, second, _), centred = parts(table), table - table.mean(axis=0)
    np.testing.assert_allclose(subspace_angles(first, second), subspace_angles(centred[:, :3], centred[:, 3:7]), 1e-9)

    order = np.argsort(hash_identifiers(SEED, b"", [b"%d" % (row + 1) for row in range(2000)])[:, 0])
    unmixed = Mix(2000, Keystream(SEED).branch("rows")).transpose(second.copy())
    assert subspace_angles(unmixed, centred[order, 3:7]).max() < 1e-9
    assert subspace_angles(second, centred[order, 3:7]).min() > 1.4  # without Π, they are all but orthogonal
