"""Refer to the library in pickles by its public names, which no release moves."""

import pkgutil
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class PublicName:
    """Stands for ``xar_uq.<name>`` as the callable in a ``__reduce__``, and unpickles as that."""

    name: str

    def __call__(self, *arguments: Any) -> Any:
        return pkgutil.resolve_name(f"xar_uq:{self.name}")(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"xar_uq:{self.name}",)
