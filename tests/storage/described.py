"""The table of saved fields in docs/format.md. As a script, it writes that afresh."""

import re
import types
import typing
from pathlib import Path

from xar_uq._base.fields import fields_of
from xar_uq._dependence.copula import Copula
from xar_uq._stages.order import STAGES
from xar_uq._storage.stages import GroupRecord
from xar_uq._target.blend.weights import BlendWeights

PAGE = Path(__file__).parents[2] / "docs" / "format.md"
_TABLE = re.compile(r"(?<=<!-- fields -->\n\n)(\|.*\n)*")


def _records_in(kind):
    if not isinstance(kind, types.UnionType) and fields_of(kind):
        return [kind]
    return [record for part in typing.get_args(kind) for record in _records_in(part)]


def _rows(name, kind, seen):
    """A record's row, and then those of the records in it that have not been described."""
    seen[kind], texts, inner = name, [], []
    for field in fields_of(kind):
        shape = ", ".join("any" if size is None else str(size) for size in field.saved.shape)
        text = f"`{field.saved.name}`" + f"[{shape}]" * bool(shape)
        text += "?" * (type(None) in typing.get_args(field.kind))
        for record in _records_in(field.kind):
            if record in seen:
                text += f" as `{seen[record]}`"
            else:
                inner += _rows(f"{name}/{field.saved.name}", record, seen)
        texts.append(text)
    return [f"| `{name}` | {', '.join(texts) or 'none'} |\n", *inner]


def page_as_declared():
    seen, records = (
        {},
        {"group": GroupRecord, **{kind.key: kind for kind in STAGES}, "copula": Copula},
    )
    records |= {"blend/weights": BlendWeights}
    rows = [row for name, kind in records.items() for row in _rows(name, kind, seen)]
    table = "".join(["| record | fields |\n| --- | --- |\n", *rows])
    return _TABLE.sub(lambda _: table, PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page_as_declared(), "utf-8")
