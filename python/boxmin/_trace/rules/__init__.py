"""What each function of NumPy and SciPy does to a stand-in. Importing a file registers its rules."""

from . import convolutions, creation, differences, entrywise, products, reductions, shapes, sparse

__all__ = ["convolutions", "creation", "differences", "entrywise", "products", "reductions", "shapes", "sparse"]
