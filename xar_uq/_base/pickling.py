"""Refer to the library in pickles by its public names, which no release moves.

A pickle normally records the module in which a function is defined. That module is private here,
so the pickle would stop opening if the module were renamed.
"""

import pkgutil
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class PublicName:
    """A stand-in for the callable ``xar_uq.<name>``, to be returned from a ``__reduce__``.

    Calling the stand-in calls the public object, and unpickling it gives the public object.
    """

    name: str  # within the package; it may have dots

    def __call__(self, *arguments: Any) -> Any:
        return pkgutil.resolve_name(f"xar_uq:{self.name}")(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"xar_uq:{self.name}",)
