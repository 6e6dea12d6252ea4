"""Names for what users give. Each is checked, and turned into arrays, where it is read."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survjax.frames.rows.estimation import Estimated


class ArrowTable(Protocol):
    """A table that Arrow can read, such as one of Polars or PyArrow."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


Table: TypeAlias = pd.DataFrame | ArrowTable | Mapping[str, ArrayLike] | np.ndarray
PerRow: TypeAlias = ArrayLike  # a column's name, or a value for each row
Weights: TypeAlias = PerRow | Estimated
Subjects: TypeAlias = PerRow | Literal[False]  # False says that each row is a subject
Numbers: TypeAlias = ArrayLike  # one, or several
PerColumn: TypeAlias = ArrayLike | Mapping[str, float]  # one number, one for each column, or some by name
Label: TypeAlias = Hashable  # of a cause, a state, a level or a group
Names: TypeAlias = str | Iterable[str]
FoldChoice: TypeAlias = PerRow | Iterable[tuple[ArrayLike, ArrayLike]]  # a count, labels, or scikit-learn's splits
CauseChoice: TypeAlias = Iterable[Label] | Mapping[Label, Label]  # in order, or from values to labels
Settings: TypeAlias = Names | Mapping[str, Any]  # variables, or each with its values
RowChoice: TypeAlias = Mapping[str, Any] | PerRow  # values that the rows must have, or a mark for each
