"""The numerical constants that designs, decoders and bounds share."""

import sys

EPS = sys.float_info.epsilon
# A Gaussian vector's norm exceeds its root mean square by SIGMAS times its largest standard
# deviation with probability below exp(-SIGMAS**2 / 2), which is 2.3e-11.
SIGMAS = 7.0
# Readings are kept within [TINY, HUGE], so that their squares neither vanish nor overflow.
TINY, HUGE = 1e-150, 1e120
# Singular values below this share of the largest are rounding.
RANK_CUT = 1e-13
# A sensor sees a unit eigenvector if its normalised row of C has a larger product with it.
SEEN = 1e-9
# A stable mode can be predicted instead, so it is measured only where it shows clearly.
SEEN_IF_STABLE = 1e-6
