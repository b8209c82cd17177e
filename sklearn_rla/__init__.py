"""Randomized linear algebra as scikit-learn estimators."""

from ._estimators.nystrom_kernel_ridge import *  # noqa: F403
from ._estimators.nystrom_kpca import *  # noqa: F403
from ._estimators.random_features import *  # noqa: F403
from ._estimators.randomized_id import *  # noqa: F403
from ._estimators.randomized_svd import *  # noqa: F403
from ._estimators.sketch_precond_lsq import *  # noqa: F403
from ._estimators.sketch_projection import *  # noqa: F403
from ._estimators.sketchy_svd import *  # noqa: F403
from ._estimators.streaming_kpca import *  # noqa: F403

__version__ = "0.1.0"
