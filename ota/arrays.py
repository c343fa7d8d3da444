"""Names for the array types used throughout."""

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex64]
Real = NDArray[np.floating]
Index = NDArray[np.integer]
Mask = NDArray[np.bool_]
Bits = NDArray[np.uint8]
