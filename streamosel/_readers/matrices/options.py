"""The user's answers to what files leave in doubt."""

from dataclasses import asdict, dataclass
from typing import Any

from streamosel._errors import InputError, whole_number
from streamosel._store.matrices.validation import MAX_DIM

_LAYOUTS = ("triplets", "dense", "blocks", "time-first", "time-last")


@dataclass(frozen=True)
class ReadOptions:
    transpose: bool
    variable: str | None
    layout: str | None
    index_base: int | None
    dim: int | None
    decimal: str | None
    columns: Any = None
    header: bool | None = None

    def __post_init__(self) -> None:
        if self.layout not in (None, *_LAYOUTS):
            raise InputError(f"layout must be one of {', '.join(_LAYOUTS)}, not {self.layout!r}.")
        if not isinstance(self.variable, str | None):
            raise InputError(f"variable must be a name or a pattern, not {self.variable!r}.")
        if self.index_base is not None:
            whole_number("index_base", self.index_base, 0, 1)
        if self.dim is not None:
            whole_number("dim", self.dim, most=MAX_DIM)
        if not isinstance(self.header, bool | None):
            raise InputError(f"header must be True, False or None, not {self.header!r}.")
        if self.columns is not None:
            given = self.columns.split(",") if isinstance(self.columns, str) else self.columns
            if not isinstance(given, list | tuple) or len(given) not in (3, 4):
                raise InputError(
                    "columns must name the row, the column, the value and perhaps the step, as in "
                    f"'to,from,p', not {self.columns!r}."
                )
            if self.layout not in (None, "triplets"):
                raise InputError(f"columns is for triplets, so leave out layout={self.layout!r}.")
            object.__setattr__(self, "columns", [str(name).strip() for name in given])

    def record(self) -> dict[str, Any]:
        """As JSON. Stores made before an option existed must match while it is not given."""
        later = ("columns", "header")
        return {k: v for k, v in asdict(self).items() if v is not None or k not in later}
