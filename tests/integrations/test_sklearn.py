import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import load_sample_images
from sklearn.exceptions import DataDimensionalityWarning, InconsistentVersionWarning
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.neighbors import NearestNeighbors
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import fastjl
from fastjl.sklearn import FastRandomProjection
from tests import definitions
from tests.operators.test_seeds import FIXTURES
from tests.support import assert_close, normal, run_python


def test_passes_every_estimator_check():
    # The array API check skips itself unless SciPy was imported with this variable.
    code = """
        from sklearn.utils.estimator_checks import check_estimator
        from fastjl.sklearn import FastRandomProjection
        for method in ("auto", "sors", "sketch", "block_sors", "sparse_sign"):
            results = check_estimator(FastRandomProjection(2, method=method))
            assert len(results) > 40 and {result["status"] for result in results} == {"passed"}
    """
    run_python(code, SCIPY_ARRAY_API="1")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "sparse_sign"},
        {"method": "sors", "method_params": {"replace": True, "basis": "dct"}},
        {"compute_inverse_components": True},
    ],
)
@pytest.mark.filterwarnings("ignore:the projection's rows are dependent")
def test_components_and_pseudo_inverse(options):
    X = normal((9, 40))
    model = FastRandomProjection(30, random_state=0, **options)
    Y = model.fit_transform(X)
    inverse = np.linalg.pinv(model.components_, 1e-10)
    assert_close(Y, X @ model.components_.T)
    assert_close(model.transform(scipy.sparse.coo_array(X)), Y)
    assert np.allclose(model.inverse_components_, inverse)
    assert np.allclose(model.inverse_transform(normal((3, 30))), normal((3, 30)) @ inverse.T)
    assert model.inverse_transform(Y.astype("f")).dtype == np.float32


def test_dependent_rows_warn_and_the_advice_is_exact():
    X = normal((3, 96))
    model = FastRandomProjection(96, method="sors", random_state=0).fit(X)
    rank = np.linalg.matrix_rank(model.components_)
    with pytest.warns(DataDimensionalityWarning, match=f"keeps {rank} dimensions") as caught:
        model.inverse_transform(model.transform(X))
    assert "method='auto'" in str(caught[0].message)
    model.set_params(method="auto").fit(X)
    assert_close(model.inverse_transform(model.transform(X)), X)


def test_a_notebook_shows_a_model_whose_matrix_is_too_large_to_build():
    model = FastRandomProjection(512).fit(scipy.sparse.eye(3, 2**20, format="csr"))
    assert "FastRandomProjection" in model._repr_html_()


def test_a_notebook_builds_no_matrix_that_it_could(monkeypatch):
    """The calls are counted: scikit-learn would swallow an AttributeError."""
    model, built = FastRandomProjection(4).fit(np.ones((1, 10))), []
    to_dense = fastjl.Operator.to_dense
    monkeypatch.setattr(fastjl.Operator, "to_dense", lambda A: built.append(A) or to_dense(A))
    assert "FastRandomProjection" in model._repr_html_() and "operator_" in dir(model)
    assert not built
    assert model.components_.shape == (4, 10) and built


@pytest.mark.parametrize(("m", "method"), [(8, "sors"), (8, "block_sors"), (50, "sketch")])
@pytest.mark.filterwarnings("ignore:n_components=50 exceeds")
def test_a_skops_round_trip(m, method):
    import skops.io  # here, so that the test of CuPy input runs without it

    X = normal((5, 40))
    model = FastRandomProjection(m, method=method, compute_inverse_components=True).fit(X)
    content = skops.io.dumps(model)
    trusted = skops.io.get_untrusted_types(data=content)
    assert all(name.startswith(("fastjl.", "numpy.dtype")) for name in trusted)
    loaded = skops.io.loads(content, trusted=trusted)
    assert np.array_equal(loaded.transform(X), model.transform(X))
    assert np.array_equal(loaded.inverse_components_, model.inverse_components_)


def test_a_skops_file_of_release_0_1_opens():
    import skops.io

    path, X = FIXTURES / "estimators.skops", normal((5, 40))
    models = skops.io.load(path, trusted=skops.io.get_untrusted_types(file=path))
    operators = (
        fastjl.sors(8, 40, seed=3),
        fastjl.block_sors(8, 40, m1=16, seed=3),
        fastjl.sketch(8, 40, seed=3),
    )
    for model, operator in zip(models, operators, strict=True):
        assert np.array_equal(model.transform(X), operator.apply(X))


def test_follows_the_gaussian_projection():
    X = normal((20, 3000), "f")
    ours, theirs = (
        kind(eps=0.5, random_state=1).fit(X)
        for kind in (FastRandomProjection, GaussianRandomProjection)
    )
    assert ours.n_components_ == theirs.n_components_
    assert (ours.components_.shape, ours.components_.dtype) == (
        theirs.components_.shape,
        np.float32,
    )
    assert set(theirs.get_params()) <= set(ours.get_params())
    assert np.array_equal(
        ours.transform(X), fastjl.sketch(ours.n_components_, 3000, seed=1).apply(X)
    )
    with pytest.warns(DataDimensionalityWarning):
        assert FastRandomProjection(9).fit_transform(X[:, :5]).shape == (20, 9)


def test_feature_names_and_pandas_output():
    frame = pd.DataFrame(normal((4, 3)), columns=list("abc"), index=list("wxyz"))
    model = FastRandomProjection(2).set_output(transform="pandas")
    for result in (model.fit_transform(frame), model.transform(frame)):
        assert list(result.columns) == ["fastrandomprojection0", "fastrandomprojection1"]
        assert list(result.index) == list("wxyz")
    with pytest.raises(ValueError, match="feature names should match"):
        model.transform(frame[list("cba")])


def test_cupy_input(cuda):
    X, model = normal((5, 40), "f"), FastRandomProjection(8, random_state=0)
    Y = model.fit(cuda.put(X)).transform(cuda.put(X))
    assert_close(cuda.get(Y), model.transform(X))
    assert_close(cuda.get(model.inverse_transform(Y)), model.inverse_transform(cuda.get(Y)))
    with pytest.raises(ValueError, match="40 features"):
        model.transform(cuda.put(X[:, :39]))
    with pytest.raises(ValueError, match="NaN"):
        model.transform(cuda.put(X * np.nan))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "target dimension of"),
        ({"n_components": 2, "method": "random_convolution"}, "is complex"),
        ({"n_components": 2, "method": "fft"}, "method must be one of"),
        ({"n_components": 2, "method": "sors", "method_params": {"laps": 2}}, "laps"),
        ({"n_components": 2, "method_params": {"rounds": 2}}, "add method='sors'"),
        ({"n_components": 2.5}, "an integer or 'auto'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        FastRandomProjection(**options).fit(normal((9, 9)))


def test_neighbour_recall_on_photographs_matches_a_gaussian_matrix():
    patches = [
        extract_patches_2d(image, (32, 32), max_patches=400, random_state=0)
        for image in load_sample_images().images
    ]
    X = np.concatenate(patches).reshape(800, -1).astype(np.float32)

    def neighbours(points):
        return NearestNeighbors(n_neighbors=10).fit(points).kneighbors(return_distance=False)

    def recall(kind):
        found = [neighbours(kind(256, random_state=seed).fit_transform(X)) for seed in range(8)]
        return np.mean([(one[:, :, None] == truth[:, None, :]).any(axis=2) for one in found])

    truth = neighbours(X)
    assert recall(FastRandomProjection) > recall(GaussianRandomProjection) - 0.01 > 0.7


@pytest.mark.parametrize("dense_output", [False, True])
def test_it_takes_the_place_of_sparse_random_projection(dense_output):
    X = scipy.sparse.random(5, 40, 0.2, "csr", random_state=0)
    theirs = SparseRandomProjection(8, density=0.5, dense_output=dense_output, random_state=0)
    ours = FastRandomProjection(**theirs.get_params())
    expected = FastRandomProjection(8, random_state=0).fit_transform(X)
    for given in (X, X.toarray()):
        for result in (ours.fit_transform(given), ours.transform(given)):
            is_sparse = scipy.sparse.issparse(result)
            assert is_sparse == scipy.sparse.issparse(theirs.fit_transform(given))
            assert_close(result.toarray() if is_sparse else result, expected)


def test_a_model_that_was_pickled_without_those_parameters():
    X = scipy.sparse.eye(3, 40, format="csr")
    model = FastRandomProjection(8, random_state=0).fit(X)
    expected = model.transform(X)
    del model.density, model.dense_output
    loaded = pickle.loads(pickle.dumps(model))
    assert np.array_equal(loaded.transform(X), expected) and loaded.get_params()["dense_output"]


def test_a_model_that_was_fitted_with_the_earlier_defaults_keeps_its_matrix():
    """Pickled by 0.1.0, with random_state=5: one as it came, and one with method="sparse_sign"."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        plain, sparse = pickle.loads((FIXTURES / "estimators.sklearn-pickle").read_bytes())
    X = normal((3, 300))
    assert_close(plain.transform(X), X @ definitions.sors(100, 300, 5).T)
    assert_close(plain.fit_transform(X), X @ definitions.sors(100, 300, 5).T)
    assert_close(sparse.transform(X), X @ definitions.sparse_sign(100, 300, 5, nnz=8).T)
