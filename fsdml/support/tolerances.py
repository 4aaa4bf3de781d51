"""The numerical tolerances that several modules share. None is a statistical choice."""

import numpy as np

TINY = 1e-300  # keeps a denominator that may be exactly zero from raising a warning
EPSILON = float(np.finfo(float).eps)
ROUNDING = 30 * EPSILON  # the relative error allowed in a float64
SINGULAR = 1e-12  # an eigenvalue of a Gram matrix with unit diagonal that counts as zero
VANISHED = 1e-9  # a share of a sum of squares, left by a projection, that counts as none
