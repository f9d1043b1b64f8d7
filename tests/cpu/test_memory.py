"""Peak memory, each measured in an interpreter of its own."""

import pytest

from tests.support import peak_growth

MB = 2**20


@pytest.mark.parametrize(
    "make",
    [
        "sketch(1024, n)",
        "sors(1024, n)",
        "sors(1024, n, basis='dct')",
        "block_sors(256, n, m1=256)",
    ],
)
def test_input_is_never_copied(make):
    setup = "n = 2**20; X = np.ones((100, n), 'f')"
    work = f"""
        A = fastjl.{make}
        A.apply(X), A.matmat(X.reshape(n, 100)), A.apply(X.view('e')[:, :n])
        A.apply(X.view('B')[:, :n], dtype='f')
    """
    assert peak_growth(setup, work) < (0.05 if "dct" not in make else 0.1) * 400 * MB


def test_few_rows_of_many_take_little_memory():
    assert peak_growth("", "assert len(set(fastjl.sors(10, 10**8).rows)) == 10") < 10 * MB


@pytest.mark.parametrize(
    "name", ["sketch", "sors", "block_sors", "gaussian", "rademacher", "sparse_sign"]
)
def test_a_column_range_builds_only_its_own_part(name):
    work = f"fastjl.{name}(256, 2**36).columns(2**35 - 999, 2**35 + 999) @ np.ones(1998)"
    assert peak_growth("", work) < 30 * MB


@pytest.mark.slow
def test_a_large_gaussian_matrix_is_generated_in_tiles():
    work = "assert abs(np.linalg.norm(fastjl.gaussian(1024, 2**20, seed=0) @ x) / 1024 - 1) < 0.1"
    assert peak_growth("x = np.ones(2**20, 'f')", work) < 200 * MB


def test_memory_is_flat_over_many_calls_and_batch_sizes():
    setup = """
        X = np.ones((100, 256), 'f')
        operators = fastjl.sors(8, 256), fastjl.block_sors(8, 256), fastjl.sparse_sign(8, 256)
        for A in operators:
            A.apply(X)
    """
    work = """
        for call in range(100_000):
            operators[call % 3].apply(X[: call % 100 + 1])
        for seed in range(2000):
            fastjl.sors(64, 2**16, seed=seed).rmatvec(X[0, :64])
    """
    assert peak_growth(setup, work) < 4 * MB


def test_very_sparse_rows_stay_sparse():
    setup = """
        import scipy.sparse
        columns = np.sort(np.random.default_rng(0).integers(2**24, size=(10000, 100))).ravel()
        starts = np.arange(10001) * 100
        X = scipy.sparse.csr_array((np.ones(10**6), columns, starts), (10000, 2**24))
    """
    assert peak_growth(setup, "fastjl.sors(256, 2**24).apply(X)") < 200 * MB
