"""What each function of NumPy and SciPy does to a stand-in. Importing a file registers its rules."""

from . import (
    complex,
    convolutions,
    creation,
    densities,
    differences,
    entrywise,
    fourier,
    interpolation,
    linear_maps,
    masks,
    products,
    reductions,
    shapes,
    sparse,
    special,
    spectra,
)

__all__ = [
    "complex",
    "convolutions",
    "creation",
    "densities",
    "differences",
    "entrywise",
    "fourier",
    "interpolation",
    "linear_maps",
    "masks",
    "products",
    "reductions",
    "shapes",
    "sparse",
    "special",
    "spectra",
]
