"""A seed names one matrix, for good. tests/fixtures may gain files, but none may change."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import fastjl
from fastjl import extension
from fastjl.streams import Stream
from tests import definitions
from tests.factories import FACTORIES, every_operator
from tests.support import assert_close

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"
PINNED = {
    name: values
    for path in FIXTURES.glob("*pinned.json")
    for name, values in json.loads(path.read_text()).items()
}


def assert_pinned(A, name):
    """The stored values are the first outputs for x_j = cos(j**2), as (real, imaginary) pairs."""
    expected = np.array(PINNED[name]) @ [1, 1j]
    assert_close(A.matvec(np.cos(np.arange(A.shape[1]) ** 2.0))[: len(expected)], expected)


@every_operator
def test_matrix_is_pinned(factory):
    assert_pinned(factory.operator(24, 300, seed=5), factory.name)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.saved.json")), ids=lambda path: path.name)
def test_stored_files_open(path):
    assert_pinned(fastjl.load(path), path.name.removesuffix(".saved.json"))


def test_stored_pickles_open():
    operators = {}
    for path in FIXTURES.glob("*.pickle"):
        operators |= pickle.loads(path.read_bytes())
    assert set(operators) == set(PINNED) >= {factory.name for factory in FACTORIES}
    for name, A in operators.items():
        assert_pinned(A, name)


def test_reference_philox_gives_the_published_answer():
    # Random123's known-answer vector for a zero counter and key.
    known = 0x16554D9ECA36314C, 0xDB20FE9D672D0FDC, 0xD7E772CEE186176B, 0x7E68B68AEC7BA23B
    assert definitions.philox((0, 0, 0, 0), (0, 0)) == known


@pytest.mark.parametrize("seed", [0, 1, 2**64 + 3, 2**128 - 1])
@pytest.mark.parametrize("module", [extension.module, None], ids=["native", "numpy"])
def test_any_slice_of_a_stream_can_be_produced_alone(seed, module, monkeypatch):
    monkeypatch.setattr(extension, "module", module)
    stream = Stream(seed, "signs", 3)
    for start in (0, 5, 2**50 + 1):
        indices = range(start, start + 70)
        words = [definitions.word(seed, "signs", i, 3) for i in indices]
        for given in (indices, np.array(indices)):
            assert stream.words(given).tolist() == words
            assert np.array_equal(
                stream.signs(given), definitions.signs(seed, 70, substream=3, start=start)
            )
        assert np.allclose(stream.normals(indices), stream.normals(np.array(indices)), 0, 1e-15)


def test_large_seeds_reach_every_back_end(device):
    seed = 2**127 + 2**63 + 1
    result = fastjl.gaussian(5, 9, seed=seed).matmat(device.put(np.eye(9)))
    assert_close(device.get(result), definitions.gaussian(5, 9, seed))


@every_operator
def test_seeds_zero_and_one_differ(factory):
    zero, again, one = (factory.operator(24, 300, seed=seed).to_dense() for seed in (0, 0, 1))
    assert np.array_equal(zero, again)
    assert np.linalg.norm(zero - one) > 0.5 * np.linalg.norm(zero)


def test_drawn_seeds_are_reported_and_global_state_is_left_alone():
    before = pickle.dumps(np.random.get_state())
    A = fastjl.sors(8, 100)
    assert type(A.seed) is int
    assert A.seed != fastjl.sors(8, 100).seed
    assert np.array_equal(A.to_dense(), fastjl.sors(8, 100, seed=A.seed).to_dense())
    assert pickle.dumps(np.random.get_state()) == before
    assert A.T.seed == A.columns(1, 5).seed == (2 * A).seed == A.seed


@pytest.mark.parametrize("generator", [np.random.default_rng, np.random.RandomState])
def test_generators_give_one_draw(generator):
    shared = generator(3)
    first, second = (fastjl.sors(8, 100, seed=shared).seed for _ in range(2))
    assert first != second
    assert first == fastjl.sors(8, 100, seed=generator(3)).seed


def test_signs_applied_twice_with_one_seed_do_not_cancel():
    identity = np.eye(64)
    twice = fastjl.with_random_signs(fastjl.with_random_signs(identity, seed=1), seed=1)
    assert not np.array_equal(twice.to_dense(), identity)
