"""Randomized algorithms for matrices and linear operators."""

from ._numerics.embeddings import *  # noqa: F403
from ._numerics.kernels import *  # noqa: F403
from ._numerics.lowrank import *  # noqa: F403
from ._numerics.lstsq import *  # noqa: F403
from ._numerics.skeletons import *  # noqa: F403
from ._numerics.spectral import *  # noqa: F403
from ._numerics.streams import *  # noqa: F403
from ._numerics.structured import *  # noqa: F403
