"""Random maps that nearly preserve lengths."""

from .embedding import Embedding, make_embedding

__all__ = ["Embedding", "make_embedding"]
