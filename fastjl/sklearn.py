"""A scikit-learn transformer. Needs the `sklearn` extra."""

import numbers
import warnings
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import johnson_lindenstrauss_min_dim
from sklearn.utils import Tags, assert_all_finite, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from fastjl import checks
from fastjl.array_kinds import is_on_gpu, is_sparse
from fastjl.backends import backend_for
from fastjl.backends.common.dtypes import Array
from fastjl.families.kinds import AUTO, construct
from fastjl.families.sors import sors
from fastjl.operators.inputs import on_host, refuse_masked
from fastjl.stored.blocks import Stored, StoredArray
from fastjl.stored.libraries import as_stored
from fastjl.streams import Seed

_SPARSE_FORMATS = ["csr", "csc"]


class FastRandomProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """A transformer that shrinks samples while keeping their distances.

    It is `GaussianRandomProjection` or `SparseRandomProjection`, with a fastjl operator in place
    of the stored matrix.

    Parameters
    ----------
    n_components : int or "auto"
        "auto" takes scikit-learn's `johnson_lindenstrauss_min_dim` for the samples and `eps`.
    eps : float
        The distortion that "auto" allows.
    method : str
        "auto" picks an operator that has full rank and keeps distances as a Gaussian matrix does.
        That is nearly always `fastjl.sketch`. Otherwise the name of a real operator's constructor,
        such as "sors". "rotation" keeps the first outputs of `fastjl.rotation`.
    method_params : dict or None
        Further keywords for a named method, such as {"rounds": 2} for "sors".
    compute_inverse_components : bool
        Prepares `inverse_transform` in `fit`, rather than on first use.
    random_state : int, RandomState, Generator or None
        An integer is the operator's seed.
    density : float or "auto"
        Taken for `SparseRandomProjection`'s sake, and not used: no matrix is stored.
    dense_output : bool
        False returns a sparse matrix for sparse samples, though few of its entries are zero.

    Attributes
    ----------
    operator_ : fastjl.Operator
        The fitted embedding.
    n_components_ : int
        Its number of rows.
    components_, inverse_components_ : ndarray
        The matrix and its pseudo-inverse, built on each access.

    Examples
    --------
    >>> import numpy as np
    >>> from fastjl.sklearn import FastRandomProjection
    >>> FastRandomProjection(16, random_state=0).fit_transform(np.ones((5, 1000))).shape
    (5, 16)
    """

    # For pickles that lack them.
    density: float | str = "auto"
    dense_output = True

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        eps: float = 0.1,
        method: str = "auto",
        method_params: dict[str, Any] | None = None,
        compute_inverse_components: bool = False,
        random_state: Seed = None,
        density: float | str = "auto",
        dense_output: bool = True,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.method = method
        self.method_params = method_params
        self.compute_inverse_components = compute_inverse_components
        self.random_state = random_state
        self.density = density
        self.dense_output = dense_output

    def fit(self, X: Array, y: object = None) -> "FastRandomProjection":
        """Choose the operator for data of this shape.

        Parameters
        ----------
        X : array or sparse matrix
            Of shape (n_samples, n_features), from NumPy, SciPy, CuPy, Dask or a file.
        y : None
            Ignored.

        Returns
        -------
        FastRandomProjection
            Itself.
        """
        X = self._validated(X, reset=True)
        self._check_finite(X, sors(1, X.shape[1], seed=0).apply(X))
        self._choose_operator(X)
        return self

    def fit_transform(self, X: Array, y: object = None) -> Array:
        """Choose the operator, and embed the samples.

        Parameters
        ----------
        X : array or sparse matrix
            Of shape (n_samples, n_features), from NumPy, SciPy, CuPy, Dask or a file.
        y : None
            Ignored.

        Returns
        -------
        array
            Of shape (n_samples, n_components).
        """
        X = self._validated(X, reset=True)
        self._choose_operator(X)
        return self._embedded(X)

    def transform(self, X: Array) -> Array:
        """Embed samples with the fitted operator.

        Parameters
        ----------
        X : array or sparse matrix
            Of shape (n_samples, n_features), from NumPy, SciPy, CuPy, Dask or a file.

        Returns
        -------
        array
            Of shape (n_samples, n_components).
        """
        check_is_fitted(self, "operator_")
        X = self._validated(X, reset=False)
        return self._embedded(X)

    def inverse_transform(self, X: Array) -> Array:
        """Find the shortest vectors that have these embeddings.

        Parameters
        ----------
        X : array or sparse matrix
            Of shape (n_samples, n_components).

        Returns
        -------
        array
            Of shape (n_samples, n_features).

        Notes
        -----
        This is the pseudo-inverse A.T @ pinv(A @ A.T), with no array of the matrix's size.
        A named method, such as "sors", may give dependent rows. It then warns, since it restores
        less than their number suggests.
        """
        check_is_fitted(self, "operator_")
        if not is_on_gpu(X):
            X = check_array(X, accept_sparse=_SPARSE_FORMATS, dtype=[np.float64, np.float32])
        if X.shape[-1] != self.n_components_:
            raise ValueError(f"X has shape {X.shape}; expected {self.n_components_} columns")
        X = X.toarray() if is_sparse(X) else X
        self._warn_if_rows_are_dependent()
        backend = backend_for(X)
        weights = backend.run(lambda: backend.xp.dot(X, backend.upload(self._inverse_gram())))
        return self.operator_.T.apply(weights, dtype="f" if X.dtype == np.float32 else "d")

    @property
    def components_(self) -> NDArray[Any]:
        """The matrix, of shape (n_components, n_features). It is built on each access."""
        check_is_fitted(self, "operator_")
        return self.operator_.to_dense().astype(self._fitted_dtype, copy=False)

    @property
    def inverse_components_(self) -> NDArray[Any]:
        """The matrix's pseudo-inverse. It is built on each access."""
        check_is_fitted(self, "operator_")
        inverse = self.operator_.to_dense().T @ self._inverse_gram()
        return np.asarray(inverse, self._fitted_dtype)

    def _validated(self, X: Array, reset: bool) -> Array:
        if isinstance(stored := as_stored(X), StoredArray):
            stored = stored.as_written()
        if is_streamed := stored is not None and stored.dtype.kind != "O":
            X = stored
        if is_streamed or is_on_gpu(X):
            if len(X.shape) != 2 or X.dtype.kind == "c" or 0 in X.shape:
                raise ValueError(f"expected real samples in rows, got {X.dtype} of shape {X.shape}")
            return validate_data(self, X, reset=reset, skip_check_array=True)
        if isinstance(X, list | np.ma.MaskedArray):  # scikit-learn would drop the masks
            refuse_masked(X)
        X = validate_data(
            self, X, reset=reset, ensure_all_finite=False, accept_sparse=_SPARSE_FORMATS
        )
        return X if X.dtype.kind in "biu" or X.dtype.char in "efd" else X.astype(np.float64)

    def _embedded(self, X: Array) -> Array:
        embedded = self._check_finite(X, self.operator_.apply(X))
        return type(X)(embedded).tocsr() if is_sparse(X) and not self.dense_output else embedded

    def _check_finite(self, X: Array, embedded: Array) -> Array:
        """NaN and infinity reach the result, which is far quicker to search than the input."""
        backend = backend_for(embedded)
        if not backend.run(lambda: bool(backend.xp.isfinite(embedded).all())):
            if isinstance(X, Stored):
                raise ValueError("Input X contains NaN or infinity, or values too large to embed")
            assert_all_finite(on_host(X), input_name="X", estimator_name=type(self).__name__)
            raise ValueError(f"Input X holds values too large to embed in {embedded.dtype}")
        return embedded

    def _choose_operator(self, X: Array) -> None:
        (samples, n), eps = X.shape, None
        if self.method == AUTO and self.method_params:
            raise ValueError(
                f"method_params={self.method_params} needs a named method. The default is no "
                "longer 'sors', so add method='sors' to get the matrix of fastjl 0.1"
            )
        if isinstance(self.n_components, str) and self.n_components == "auto":
            eps = checks.real("eps", self.eps, 0, 1)
            m = int(johnson_lindenstrauss_min_dim(samples, eps=eps))
            if not 0 < m <= n:
                raise ValueError(
                    f"eps={self.eps} and n_samples={samples} lead to a target dimension of {m}; "
                    f"expected from 1 to n_features={n}"
                )
        elif isinstance(self.n_components, numbers.Integral):
            m = checks.integer("n_components", self.n_components)
        else:
            raise ValueError(
                f"n_components must be an integer or 'auto', got {self.n_components!r}"
            )
        if m > n:
            message = f"n_components={m} exceeds n_features={n}, so the dimension will not shrink"
            warnings.warn(message, DataDimensionalityWarning, stacklevel=3)
        seed = check_random_state(None) if self.random_state is None else self.random_state
        operator = construct(self.method, m, max(m, n), seed, self.method_params or {}, eps)
        if operator.dtype.kind == "c":
            raise ValueError(f"{operator} is complex; scikit-learn expects a real operator")
        self.operator_ = operator.columns(0, n) if m > n else operator
        self.n_components_ = self._n_features_out = m
        self._fitted_dtype = np.dtype(np.float32 if X.dtype == np.float32 else np.float64)
        self._prepared: dict[str, NDArray[Any]] = {}
        if self.compute_inverse_components:
            self._inverse_gram()

    def _inverse_gram(self) -> NDArray[Any]:
        if "rank" not in self._prepared:
            m, n = self.operator_.shape
            gram = (self.operator_ @ self.operator_.T).to_dense()
            rounding = 8 * np.finfo(float).eps * max(m, np.sqrt(n))
            inverse, rank = scipy.linalg.pinvh(gram, rtol=rounding, return_rank=True)
            self._prepared.update(inverse_gram=inverse, rank=np.array(rank))
        return self._prepared["inverse_gram"]

    def _warn_if_rows_are_dependent(self) -> None:
        self._inverse_gram()
        rank, most = int(self._prepared["rank"]), min(self.operator_.shape)
        if rank < most:
            message = (
                f"the projection's rows are dependent, so it keeps {rank} dimensions and not "
                f"{most}. The default, method='auto', avoids that"
            )
            warnings.warn(message, DataDimensionalityWarning, stacklevel=3)

    def __dir__(self) -> list[str]:
        """Notebooks read every listed attribute to show an estimator, and these two are costly.

        So does scikit-learn's own `__dir__`, which therefore must not see them.
        """
        names = set(object.__dir__(self)) - {"components_", "inverse_components_"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of its deprecated attributes
            return sorted(name for name in names if hasattr(self, name))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.input_tags.sparse = True
        return tags
