import errno
import inspect
import json
import os
import pickle

import numpy as np
import pytest

import fastjl
from fastjl.families.kinds import KINDS
from fastjl.families.outer_sketch import from_sides
from fastjl.operators.recipes import Recipe
from tests.docstrings import documented
from tests.operators.test_seeds import FIXTURES
from tests.support import run_python

A = fastjl.hashed(2 * fastjl.sors(8, 100, basis="dct", seed=12345), 4, seed=1)


@pytest.fixture
def path(tmp_path):
    A.save(tmp_path / "operator.json")
    return tmp_path / "operator.json"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_resaved_by_an_editor_load_the_same(path, encoding):
    reformatted = json.dumps(json.loads(path.read_text()), indent="\t", sort_keys=True)
    path.write_bytes(reformatted.replace("\n", "\r\n").encode(encoding))
    assert np.array_equal(fastjl.load(path).to_dense(), A.to_dense())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "not valid JSON"),
        (lambda text: text[:-20], "not valid JSON"),
        (lambda text: "[1]", "expected a JSON object"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 3.*upgrade fastjl"),
        (lambda text: text.replace("12345", "12346"), "checksum"),
        (lambda text: text.replace("12345", "null"), "lacks parameters"),
        (lambda text: text.replace('"rounds": 1,', ""), "lacks parameters"),
        (lambda text: text.replace('"rounds"', '"laps"'), "laps"),
        (lambda text: text.replace('"sors"', '"eval"'), "kind must be one of"),
        (lambda text: text.replace('"n": 100', '"n": 1' + "0" * 40), "n must be at most"),
        (lambda text: text.replace('"sha256"', '"md5"'), "expected the fields"),
        (lambda text: "[" * 500000, "nested too deeply"),
        (lambda text: text + " " * 2**20, "bytes long"),
    ],
)
def test_damage_is_named(path, damage, message):
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=f"operator.json: .*{message}"):
        fastjl.load(path)


def test_what_could_not_be_loaded_is_not_saved(path):
    deep = wide = fastjl.sors(4, 4, seed=0)
    for _ in range(70):
        deep = -deep
    for _ in range(30):
        wide = wide @ wide
    for operator, message in [(deep, "too deeply"), (wide, "too many parts")]:
        with pytest.raises(ValueError, match=message):
            operator.save(path)
    assert fastjl.load(path).shape == A.shape


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*operator\.json"):
        fastjl.sors(1, 1).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_huge_operators_are_saved_and_loaded_without_tables(path):
    for make in (
        fastjl.sketch,
        fastjl.sors,
        fastjl.block_sors,
        fastjl.gaussian,
        fastjl.sparse_sign,
    ):
        make(256, 2**36, seed=1).columns(2**35, 2**35 + 9).save(path)
        assert fastjl.load(path).to_dense().shape == (256, 9)


FUZZER = r"""
import pathlib, random, re, resource, sys
import fastjl
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
originals = sorted(pathlib.Path(sys.argv[1]).glob("*.saved.json"))
path, rng, refused = pathlib.Path(sys.argv[2]), random.Random(0), 0
values = [*b'0 -1 1e999 NaN null true [] {} "" "matrix"'.split(), b"9" * 5000,
          b'{"kind": "adjoint", "parameters": {"of": ' * 400 + b"1" + b"}}" * 400,
          *(str(2**power).encode() for power in (16, 20, 28, 30, 48, 64))]
for _ in range(6000):
    original = rng.choice(originals)
    content = original.read_bytes()
    for _ in range(rng.choice([1, 1, 2, 4])):
        spans = [found.span() for found in re.finditer(rb'(?<=: )[-\w".]+', content)]
        at = rng.randrange(len(content) + 1)
        if spans and rng.random() < 0.7:
            (start, stop), insert = rng.choice(spans), rng.choice(values)
        else:
            start, stop, insert = at, at + rng.randrange(9), rng.randbytes(rng.randrange(3))
        content = content[:start] + insert + content[stop:]
    path.write_bytes(content)
    try:
        loaded = fastjl.load(path)
    except ValueError as error:
        assert len(str(error)) < 1000, error
        refused += 1
    else:
        assert repr(loaded) == repr(fastjl.load(original)), content
print(refused)
"""


def test_fuzzed_files_are_refused_or_unchanged_under_a_memory_cap(path):
    result = run_python(FUZZER, FIXTURES, path, timeout=120, OPENBLAS_NUM_THREADS="1")
    assert int(result.stdout) > 5000


def test_every_public_constructor_is_a_listed_kind():
    public = (getattr(fastjl, name) for name in fastjl.__all__ if name != "load")
    returns = {f: f.__annotations__["return"] for f in public if inspect.isfunction(f)}
    makers = [
        f
        for f, kind in returns.items()
        if inspect.isclass(kind) and issubclass(kind, fastjl.Operator)
    ]
    assert fastjl.outer_sketch in makers
    # A file holds only single numbers, so outer_sketch is listed with its sides apart.
    listed = KINDS | {
        "outer_sketch": fastjl.outer_sketch if KINDS["outer_sketch"] is from_sides else None
    }
    assert [f.__name__ for f in makers if listed.get(f.__name__) is not f] == []


@pytest.mark.parametrize("module", [fastjl, fastjl.bounds])
def test_a_pickled_function_or_class_names_its_public_module(module):
    for name, each in documented(module, module.__all__).items():
        if "." not in name and (module is fastjl or name not in fastjl.__all__):
            assert pickle.dumps(each, 0).startswith(f"c{module.__name__}\n{name}\n".encode())


def test_a_kind_that_could_not_be_loaded_is_not_stored(tmp_path):
    def unlisted(m):
        return fastjl.Operator(Recipe.of(unlisted, locals()), A._map)

    for store in (pickle.dumps, lambda operator: operator.save(tmp_path / "A.json")):
        with pytest.raises(TypeError, match=r"'unlisted'.*kinds\.py"):
            store(-unlisted(4))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "function", ["walsh_hadamard.fwht", "sors.sors", "unstructured.gaussian", "storage.load"]
)
def test_a_pickled_function_from_release_0_1_opens(function):
    module, name = function.split(".")
    stored = f"cfastjl.operators.{module}\n{name}\n.".encode()
    run_python(
        f"import pickle; f = pickle.loads({stored}); import fastjl; assert f is fastjl.{name}"
    )
