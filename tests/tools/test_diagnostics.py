import itertools
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import fastjl
from fastjl.diagnostics.pairs import BlockPair
from tests.factories import every_operator
from tests.support import normal, peak_growth


def by_definition(matrix, X):
    first, second = np.triu_indices(len(X), 1)
    differences = X[first].astype(complex) - X[second]
    with np.errstate(invalid="ignore"):
        return abs(
            np.linalg.norm(differences @ matrix.T, axis=1) ** 2
            / np.linalg.norm(differences, axis=1) ** 2
            - 1
        )


def of_embedded(Y, X):
    """What a user who has embedded X as Y gets."""
    with np.errstate(invalid="ignore"):
        found = abs(pdist(Y.astype(float), "sqeuclidean") / pdist(X, "sqeuclidean") - 1)
    return found[pdist(X) > 0]


@every_operator
def test_distortion_equals_its_definition(factory):
    A, matrix = factory.make()
    X = normal((12, 300), "D")
    assert np.allclose(
        np.sort(abs(fastjl.distortion(A, X).errors)), np.sort(by_definition(matrix, X))
    )


def test_report_over_several_blocks(device):
    A, X = fastjl.sors(8, 20, seed=0), normal((1100, 20), "f")
    expected = of_embedded(A.apply(X), X)
    report = fastjl.distortion(A, device.put(X))
    assert (report.pairs, report.skipped, report.sampled) == (len(expected), 0, False)
    assert [report.max, report.median] == pytest.approx([expected.max(), np.median(expected)])
    assert report.quantile([0.1, 0.99]) == pytest.approx(np.quantile(expected, [0.1, 0.99]))
    assert report.worst_pair == tuple(
        index[expected.argmax()] for index in np.triu_indices(1100, 1)
    )
    assert (
        sum(bar.get_height() for bar in report.histogram(Figure().subplots()).patches)
        == report.pairs
    )


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_nearly_equal_points(scale):
    A = fastjl.sors(16, 100, seed=0)
    X = 1e3 * normal((2, 100)).repeat(4, axis=0) + 1e-9 * normal((8, 100), seed=1)
    power = 2.0 ** round(np.log2(scale))
    found = np.sort(abs(fastjl.distortion(A, X * power).errors))
    assert np.allclose(found, np.sort(of_embedded(A.apply(X), X)), rtol=0, atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_an_offset_that_rounding_ruins_is_reported_and_named(form):
    X, A = normal((50, 2000), "f"), fastjl.sketch(1000, 2000, seed=0)
    X[:, 7] = 1.7e9
    Y, report = A.apply(form(X)), fastjl.distortion(A, form(X))
    assert report.max == pytest.approx(of_embedded(Y, X).max())
    (unrounded,) = by_definition(A.to_dense(), X[list(report.worst_pair)])
    assert abs(report.max - report.rounding) == pytest.approx(unrounded, abs=1e-5)
    assert "rounding in float32" in str(report)
    in_double = fastjl.distortion(A, form(X), dtype="float64")
    assert in_double.max == pytest.approx(by_definition(A.to_dense(), X).max(), abs=1e-5)
    assert "rounding" not in str(in_double)


def test_the_precision_is_that_of_the_users_own_product():
    X, matrix = normal((20, 300), "f"), normal((100, 300), seed=1) / 10
    X[:, 7] = 1.7e9
    assert fastjl.distortion(matrix, X).max == pytest.approx(
        of_embedded(X @ matrix.T, X).max(), 1e-5
    )
    assert "rounding" not in str(fastjl.distortion(matrix, X))
    assert "rounding in float32" in str(fastjl.distortion(matrix.astype("f"), X))
    A, bytes_ = fastjl.sketch(100, 300, seed=0), (200 + 3 * normal((20, 300))).astype("B")
    rounded = of_embedded(A.apply(bytes_, dtype="float16"), bytes_)
    assert fastjl.distortion(A, bytes_, dtype="float16").max == pytest.approx(rounded.max())


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("crowd", ["blank", "copies", "clusters", "nested"])
def test_crowds_of_equal_or_close_points_take_no_pass_for_each_pair(form, crowd):
    A, X, which = fastjl.sketch(16, 40, seed=0), normal((700, 40)), np.arange(700) % 5
    centres = 1e4 * normal((5, 40), seed=1)[which]
    X = {
        "blank": X * (which > 1)[:, None],
        "copies": np.where((which > 1)[:, None], centres, X),
        "clusters": centres + X,
        "nested": centres + X[np.arange(700) % 10] + 1e-4 * X,
    }[crowd]
    expected = of_embedded(A.apply(form(X)), X)
    with mock.patch.object(
        BlockPair, "_one_by_one", autospec=True, side_effect=BlockPair._one_by_one
    ) as spy:
        report = fastjl.distortion(A, form(X))
    assert np.allclose(np.sort(abs(report.errors)), np.sort(expected), rtol=0, atol=1e-8)
    assert report.skipped == np.sum(pdist(X) == 0)
    assert sum(len(call.args[1]) for call in spy.call_args_list) <= len(X)


def test_sparse_input_takes_no_memory_by_its_width():
    setup = """
        import scipy.sparse
        entries = [1.0, 1, 1, 1, 1e-9], ([0, 1, 2, 3, 3], [5, 2**27, 9, 9, 2**28 - 1])
        X = scipy.sparse.csr_array(entries, (6, 2**28))
    """
    assert peak_growth(setup, "fastjl.distortion(fastjl.sketch(64, 2**28), X)") < 30 * 2**20


def test_duplicates_in_real_word_counts_are_skipped():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the package leaves its file open
        import lda.datasets

        X = lda.datasets.load_reuters()
    A = fastjl.sors(256, X.shape[1], seed=0)
    dense, sparse = (fastjl.distortion(A, given) for given in (X, scipy.sparse.csc_matrix(X)))
    assert dense.skipped == sparse.skipped == np.sum(pdist(X) == 0) > 0
    assert dense.max == pytest.approx(sparse.max)
    assert dense.worst_pair == sparse.worst_pair


def test_a_sample_is_seeded_and_says_so():
    A, X = fastjl.sors(8, 20, seed=0), normal((5000, 20))
    first, again, other = (fastjl.distortion(A, X, max_pairs=200000, seed=s) for s in (1, 1, 2))
    assert first.sampled and first.pairs == 200000 and "sampled" in str(first)
    assert first.worst_pair == again.worst_pair != other.worst_pair
    assert by_definition(A.to_dense(), X[list(first.worst_pair)]) == pytest.approx(first.max)


def test_memory_is_bounded():
    setup = "X = np.random.default_rng(0).standard_normal((200_000, 64), 'f')"
    assert peak_growth(setup, "fastjl.distortion(fastjl.sors(16, 64), X)") < 150 * 2**20


def test_distortion_refusals():
    A = fastjl.sors(2, 4)
    for X, message in [
        (np.ones((3, 4)), "no two different points"),
        (np.ones((3, 5)), r"expected \(points, 4\)"),
        (np.array([[0, 1, 2, np.nan], [1, 1, 1, 1]]), "NaN or infinity"),
    ]:
        with pytest.raises(ValueError, match=message):
            fastjl.distortion(A, X)


@pytest.mark.parametrize("s", [1, 2, 3])
@pytest.mark.parametrize("dtype", [float, complex])
def test_rip_constant_by_enumeration_and_search(s, dtype):
    matrix = normal((8, 14), dtype) / np.sqrt(8)
    expected = {
        support: abs(np.linalg.svd(matrix[:, support], compute_uv=False) ** 2 - 1).max()
        for support in itertools.combinations(range(14), s)
    }
    exact, bound = fastjl.rip_constant(matrix, s), fastjl.rip_constant(matrix, s, max_supports=0)
    assert exact.exact and float(exact) == pytest.approx(max(expected.values()))
    assert not bound.exact and "lower bound" in str(bound)
    assert bound.value == pytest.approx(expected[bound.support])
    assert 0.7 * exact.value <= bound.value <= exact.value + 1e-12


def test_rip_constant_of_order_two_is_the_coherence():
    assert fastjl.rip_constant(fastjl.devore(49, 343), 2).value == pytest.approx(2 / 7)
