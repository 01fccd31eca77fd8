"""Where everything lives while a sample is being advanced.

A row has `size` points: the power of two that holds `n`, with zeros beyond. The padded grid of 2 * size points is
kept as two rows, its even and its odd points, which never touches the zero half of a padded spectrum.
"""

from typing import Any, NamedTuple

# Rows of the workspace. A comment gives the count where it is not one.
STATE = 0
FORCING = 1  # moment 0 of the step's phase field in the real part, moment 1 in the imaginary part
STAGE = 2
MODES = 3
RESOLVENT = 4
PAIR = 5  # the n modes of a product of two fields
RESULT = 6
FIELDS = 7  # 6: three fields on the padded grid
SQUARES = 13  # 4
PRODUCTS = 17  # 6. A forward run needs no tangents, so it writes these over FIELDS instead.
SCRATCH = 23  # 2
CHANGE = SCRATCH  # of STAGE, from one iteration to the next
WORK_ROWS = 25

# Rows of the constant tables.
TWIDDLES = 0  # 4
CHIRP_IN = 4
CHIRP_OUT = 5
CHIRP_SPECTRUM = 6  # 2
SHIFT = 8  # moves a field from the even points to the odd ones
KEEP = 9  # 1 / (2 size) on the n modes and 0 elsewhere
FLOWS = 10  # 3: free flows, in the order in which the scheme uses them
IS_MEAN = 13
INVERSE_K = 14
SLOPE = 15  # (E - 1) / (t k)
LOW_SLOPE = 16  # (E - 1) / t / (2 size) on the inner half of the padded modes
HIGH_SLOPE = 17  # and on the outer half
DIAGONAL = 18
ROTATION_CHIRP = 19
DEFECT = 20  # of the unpadded scheme
COUPLING = 21  # 2 for each band of the rotation, then 1 for each term of its low-rank part


class Shape(NamedTuple):
    """The numbers that describe a run's discretisation."""

    n: int
    blocks: int
    dt: float
    tol: float
    limit: int
    bands: int
    rank: int
    padded: bool


class Space(NamedTuple):
    """What every pass takes."""

    work: Any  # Rows
    table: Any  # Rows
    slots: Any  # slots[n//2 + m] is the position of mode m in a transformed row
    shape: Shape
    products: int  # PRODUCTS or FIELDS
    single: Any  # a Single, or None


class Single(NamedTuple):
    """A workspace in single precision, for most iterations of a run in double."""

    space: Any  # a Space with the same kind of rows as the one it serves
    dual: Any  # the same with tangents
