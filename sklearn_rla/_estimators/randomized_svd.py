"""Truncated SVD and PCA by an iteration that stops at a tolerance."""

from typing import Any, Self

import numpy as np

from .._numerics.checks import as_generator, check_bool, check_count_or_share
from .._numerics.dtypes import Seed
from .._numerics.lowrank.leading import Settings
from .._numerics.lowrank.principal import principal_components
from .._numerics.persistence import public
from .._numerics.progress import Progress
from .base import afresh
from .inputs import check_input, check_weights
from .svd_base import SVDTransformer, svd_attributes

__all__ = ["RandomizedSVD"]


@public("sklearn_rla")
class RandomizedSVD(SVDTransformer):
    """Truncated SVD, or PCA with ``center=True``, to a stated accuracy.

    A replacement for :class:`~sklearn.decomposition.TruncatedSVD` and
    :class:`~sklearn.decomposition.PCA`. It iterates until the residuals show every
    singular value to be within ``tol``, and warns if they do not. Data is neither
    copied nor densified, and may be on disk or a Dask collection. If it can be read
    only once, use :class:`SketchySVD`. See :ref:`svd`.

    Parameters
    ----------
    n_components : int or float, default=2
        The number of components, at most ``min(n_samples, n_features)``. A float
        between 0 and 1 grows the rank until that share of the variance is kept.
    center : bool, default=False
        Subtract the column means, implicitly: PCA instead of a truncated SVD.
    whiten : bool, default=False
        Scale the scores of the training data to unit variance.
    solver : {"auto", "krylov", "subspace", "gram"}, default="auto"
        "krylov" is randomized block Krylov iteration, "subspace" the range finder
        with power iteration, and "gram" the exact eigendecomposition of the Gram
        matrix, for few features or few samples. "auto" takes the cheaper of "krylov"
        and "gram". Those two square the data; where that would cost accuracy, a
        two-sided iteration takes over.
    tol : float or None, default=1e-3
        The relative error wanted in each singular value; down to about 1e-12. None
        iterates up to ``max_iter`` times, and does not warn.
    max_iter : int, default=200
        The most iterations, each one pass, after the pass that samples the range.
    n_oversamples : int, default=10
        Directions carried beyond ``n_components``.
    sketch : str, default="gaussian"
        The random test matrix: any kind of :func:`~sklearn_rla.linalg.make_embedding`.
        Before an iteration, a Gaussian part is added to the other kinds, which could
        be exactly orthogonal to a component.
    n_jobs : int, optional
        Threads; by default as many as BLAS may use.
    verbose : bool, default=False
        Show the progress of the iteration.
    random_state : int, RandomState or Generator, optional
        The source of randomness.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        Orthonormal right singular vectors.
    singular_values_ : ndarray of shape (n_components,)
        Descending; zero along directions in which the data holds only rounding.
    explained_variance_ : ndarray of shape (n_components,)
        The variance of each score: as in ``PCA`` if centred, else ``TruncatedSVD``.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        The same, as a share of the total variance.
    mean_ : ndarray of shape (n_features,)
        What is subtracted from each row: zeros unless ``center=True``.
    noise_variance_ : float
        The mean variance of the directions left out, as in probabilistic PCA.
    approximation_error_ : float
        The relative Frobenius error of the reconstruction of the (centred, weighted)
        data. After ``fit`` it is within 1% of the truth, however small it is.
    n_components_ : int
        The number of components kept.
    n_iter_ : int
        The iterations that ``fit`` made; 1 for "gram".
    n_samples_seen_ : int
        The number of rows fitted.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if the data had string column names.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn_rla import RandomizedSVD
    >>> X = load_digits().data
    >>> pca = RandomizedSVD(0.9, center=True, random_state=0).fit(X)
    >>> pca.n_components_, round(pca.approximation_error_, 3)
    (21, 0.311)
    """

    def __init__(
        self,
        n_components: int | float = 2,
        *,
        center: bool = False,
        whiten: bool = False,
        solver: str = "auto",
        tol: float | None = 1e-3,
        max_iter: int = 200,
        n_oversamples: int = 10,
        sketch: str = "gaussian",
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.center = center
        self.whiten = whiten
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_oversamples = n_oversamples
        self.sketch = sketch
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _check_parameters(self) -> Settings:
        check_count_or_share("n_components", self.n_components)
        for name in ("center", "whiten", "verbose"):
            check_bool(name, getattr(self, name))
        return Settings(
            self.solver, self.tol, self.max_iter, self.n_oversamples, self.sketch
        )

    @afresh
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the components of ``X``.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The data; it may be on disk or a Dask collection.
        y : Ignored
            Present for compatibility.
        sample_weight : array-like of shape (n_samples,), optional
            Non-negative weights; a weight of 2 counts a row twice.

        Returns
        -------
        self : RandomizedSVD
        """
        settings = self._check_parameters()
        rng = as_generator(self.random_state)
        A = check_input(self, X, reset=True)
        weights = check_weights(sample_weight, A)
        if self.n_components > min(A.shape):
            raise ValueError(
                f"n_components={self.n_components} is more than the data has room for: "
                f"n_samples={A.shape[0]} and n_features={A.shape[1]}."
            )
        with Progress(self.verbose, "RandomizedSVD", unit="passes") as progress:
            found = principal_components(
                A, weights, self.n_components, self.center, settings, rng, progress
            )
        spectrum = found.spectrum
        kept = slice(spectrum.rank)
        vars(self).update(
            svd_attributes(
                spectrum.vectors[:, kept].T,
                spectrum.values[kept],
                found.residual,
                found.moments,
                center=self.center,
                dtype=A.dtype,
                score_deviations=found.score_deviations,
            )
        )
        self.n_iter_ = max(spectrum.n_passes - 1, min(self.max_iter, 1))
        self.n_samples_seen_ = A.shape[0]
        self._state = {
            "directions": np.ascontiguousarray(spectrum.vectors.T),
            "values": spectrum.values,
            "residual": found.residual,
            "moments": vars(found.moments),
        }
        return self
