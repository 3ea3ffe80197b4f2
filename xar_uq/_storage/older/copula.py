"""A format-2 copula has one set of loadings, and one correlation in time for all of a field."""

from typing import Any


def copula_of_format_2(record: dict[str, Any]) -> dict[str, Any]:
    """The same copula as today's record."""

    def field(kernel: dict[str, Any] | None) -> dict[str, Any] | None:
        rest = {"loadings": record["loadings"], "common": None, "rank": 0, "alignment": None}
        return kernel and {"kernel": kernel, **rest}

    return {"issued": field(record["kernel"]), "static": field(record["static_kernel"]), "gaps": []}
