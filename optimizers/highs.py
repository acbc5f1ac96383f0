"""How every optimiser sets up HiGHS."""

from collections.abc import Mapping

import highspy
import numpy as np

from fleetvpp.optimizers.arrays import Ints


def new_solver(**options: float | str) -> highspy.Highs:
    """Silent, and on one thread, so that a programme has one answer."""
    highs = highspy.Highs()
    set_options(highs, {"output_flag": False, "threads": 1} | options)
    return highs


def set_options(highs: highspy.Highs, options: Mapping[str, float | str]) -> None:
    for name, value in options.items():
        highs.setOptionValue(name, value)


def make_integer(highs: highspy.Highs, columns: Ints) -> None:
    highs.changeColsIntegrality(len(columns), columns.astype(np.int32), np.ones(len(columns), np.uint8))
