"""Least squares at many times at once, at any rank."""

import numpy as np

from polars_ms.kernels.core.arrays import Bools, Floats, even_slices

# A term is dependent if those before it leave less than this share of its sum of squares.
_RANK_TOLERANCE = 1e-9
_NEARLY_DEPENDENT = 1e-3


def standardise(columns: Floats, *, centre: bool = True) -> tuple[Floats, Floats, Floats]:
    """Columns of a typical size of 1, with the centres and scales that were taken out.

    Medians are used, so that an outlier cannot make the other values look constant.
    """
    sample = columns[:: max(len(columns) // 5000, 1)]
    centres = np.median(sample, axis=0) * centre
    centred = columns - centres
    scales = np.ones(columns.shape[1])
    for term, values in enumerate(centred.T):
        if len(sizes := np.abs(values[values != 0])):
            scales[term] = np.median(sizes[:: max(len(sizes) // 5000, 1)])
    return centred / scales, centres, scales


def conditioned(values: Floats, *, intercept: bool = True) -> tuple[Floats, Floats]:
    """A design that is safe to square, and the matrix that takes its coefficients to those of the
    `values`. Any intercept comes first.

    A product with a calendar year is nearly a multiple of its other factor. Such a column is
    replaced by what the earlier ones leave of it.
    """
    design, centres, scales = standardise(values, centre=intercept)
    original = np.diag(1 / scales)
    if intercept:
        design = np.hstack([np.ones((len(design), 1)), design])
        original = np.diag(np.append(1, 1 / scales))
        original[0, 1:] = -centres / scales
    gram = design.T @ design
    for term in range(1, len(gram)):
        slopes = generalised_inverse(gram[None, :term, :term], 0.0)[0][0] @ gram[:term, term]
        left = gram[term, term] - slopes @ gram[:term, term]
        if _RANK_TOLERANCE * gram[term, term] < left < _NEARLY_DEPENDENT * gram[term, term]:
            for matrix in (design, original):
                matrix[:, term] -= matrix[:, :term] @ slopes
                matrix[:, term] *= np.sqrt(gram[0, 0] / left)
            gram[term] = gram[:, term] = design[:, term] @ design
    return design, original


def generalised_inverse(gram: Floats, resolution: float) -> tuple[Floats, Bools]:
    """Invert matrices (n, terms, terms) of standardised columns, by the sweep operator.

    A term that depends on those before it is left out: its row and column are zero. The second
    result, (n, terms), says which terms were kept.
    """
    n, terms, _ = gram.shape
    inverse, kept = np.empty_like(gram), np.empty((n, terms), bool)
    for part in even_slices(n, max(2**16 // terms**2, 16)):
        matrix = gram[part].transpose(1, 2, 0).copy()
        diagonal = matrix.diagonal().T
        floor = _RANK_TOLERANCE * diagonal + 1e-13 * diagonal.sum(axis=0) + 1e-4 * resolution
        for term in range(terms):
            pivot = matrix[term, term]
            kept[part, term] = pivot > floor[term]
            reciprocal = 1 / np.where(kept[part, term], pivot, np.inf)
            row = matrix[term] * reciprocal
            matrix -= matrix[:, term, None] * row
            matrix[term] = matrix[:, term] = row
            matrix[term, term] = -reciprocal
        inverse[part] = -matrix.transpose(2, 0, 1)
    return inverse, kept
