"""A base for the frozen dataclasses that hold arrays."""

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True, eq=False)
class Immutable:
    """Keeps a read-only copy of each array field, since `frozen` alone allows `x.tau[0] = 1`."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                copy = value.copy()
                copy.flags.writeable = False
                object.__setattr__(self, field.name, copy)
