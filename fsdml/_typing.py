"""Names for the arrays that pass between stages. They inform the reader: mypy sees one type."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # float64 values
Codes: TypeAlias = NDArray[Any]  # integer codes or row numbers
Mask: TypeAlias = NDArray[Any]  # booleans
