"""A fitted model as plain data, and back. docs/format.md describes the result."""

from dataclasses import replace
from typing import Any

import numpy as np

from xar_uq._backends import registry
from xar_uq._backends.checked import BackendError, CheckedBackend
from xar_uq._backends.contract import Backend
from xar_uq._base import packing
from xar_uq._base.arrays import Array
from xar_uq._base.fields import from_record, to_record
from xar_uq._dependence.copula import Copula
from xar_uq._forecast.predictor import Predictor
from xar_uq._stages.contract.options import Method
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.support.stage import Support
from xar_uq._storage import container
from xar_uq._storage.files import File, name_of
from xar_uq._storage.header import fields_of, schema_from
from xar_uq._storage.older import groups as older_groups
from xar_uq._storage.older import migration
from xar_uq._storage.stages import context_for, pipeline_from, record_of

_OWN_OBJECT = "It was fitted with an object, which a file cannot hold: use load(path, backend=...)."


def _records(predictor: Predictor) -> list[Any]:
    """The header, then each group's record."""
    recipe = predictor.recipe
    found = {"recent": recipe.recent, "stamps": recipe.stamps}
    header = fields_of(predictor.schema) | {
        "backend": recipe.backend.name,
        "origin": recipe.backend.origin,
        "needs_object": registry.borrows_builtin_name(recipe.backend),
        "options": packing.plain(recipe.method | found),
        "rows": [predictor.rows_seen, predictor.rows_usable],
        "copula": predictor.copula and to_record(predictor.copula),
    }
    return [header, *(pipeline and record_of(pipeline) for pipeline in predictor.pipelines)]


def pickled(predictor: Predictor) -> dict[str, Any]:
    """The records of a file, with the backend itself unless it is built in."""
    backend = predictor.recipe.backend
    own = None if registry.is_builtin(backend) else backend.backend
    return {"records": _records(predictor), "backend": own}


def unpickled(state: dict[str, Any]) -> Predictor:
    header, *groups = state["records"]
    backend = registry.resolve(header["backend"] if state["backend"] is None else state["backend"])
    return _rebuild(
        migration.header(header),
        groups,
        replace(backend, name=header["backend"], origin=header["origin"]),
    )


def save(predictor: Predictor, file: File, summary: str) -> None:
    header, *groups = _records(predictor)
    try:
        layouts, which, pools = packing.pack([header | {"probe": _probe(predictor)}, *groups])
    except TypeError as error:
        raise ValueError(f"The group labels cannot be saved: {error}. Use strings.") from None
    text = np.frombuffer("\n".join(layouts).encode(), np.int8)
    arrays: dict[str, Array] = {"layouts": text, "layout_of": np.array(which, np.int32), **pools}
    container.write(file, arrays, summary)


def load(file: File, backend: Backend | None) -> Predictor:
    arrays, path = container.read(file), name_of(file)
    try:
        layouts = arrays["layouts"].tobytes().decode().split("\n")
        header, *records = packing.unpack(layouts, arrays["layout_of"].tolist(), arrays)
        header = migration.header(header)
        predictor = _rebuild(header, records, _backend(header, backend))
        recorded, probed = header["probe"], _probe(predictor)
        agrees = np.allclose(probed, recorded, rtol=1e-3, atol=1e-3 * recorded[0].min())
    except BackendError as error:
        raise ValueError(f"Cannot load {path}. {error}") from error
    except Exception as error:
        raise ValueError(f"{path} is inconsistent ({error!r:.200}).") from error
    if not agrees:
        raise ValueError(
            f"Backend {predictor.recipe.backend.name!r} does not reproduce the σ recorded in "
            f"{path}. Pass the object that was fitted, as load(path, backend=...), or install "
            "the same version of its plugin."
        )
    return predictor


def _backend(header: dict[str, Any], given: Backend | None) -> CheckedBackend:
    name, origin = str(header["backend"]), str(header["origin"])
    if given is None and header["needs_object"]:
        raise BackendError(f"Its backend {name!r} is not installed. {_OWN_OBJECT}")
    try:
        return registry.resolve(name if given is None else given)
    except ValueError as error:
        if given is not None:
            raise BackendError(str(error)) from None
        advice = registry.install_advice(origin) if origin else _OWN_OBJECT
        raise BackendError(f"Its backend {name!r} is not installed. {advice}") from None


def _rebuild(header: dict[str, Any], records: list[Any], backend: CheckedBackend) -> Predictor:
    schema, options = schema_from(header), header["options"]
    recipe = Recipe(
        **Method.checked(options).method,
        backend=backend,
        inputs=schema.inputs,
        recent=options["recent"],
        stamps=options["stamps"],
        levels=schema.target.levels,
        limits=schema.target.truncation,
        transform=schema.target.transform,
        is_calibrated=schema.target.observed is not None,
        is_blend=schema.target.is_blend,
        averaged_inputs=schema.network.averaged_among([item.name for item in schema.inputs])
        if schema.network
        else (),
        groups=len(schema.groups),
        day=schema.tracking.time_reader.day if schema.tracking else None,
    )
    pipelines = tuple(
        record and pipeline_from(older_groups.group(record, header, recipe), recipe)
        for record in records
    )
    if len(pipelines) != len(schema.groups):
        raise ValueError(f"it has {len(pipelines)} fits for the groups {schema.groups.sizes}")
    seen, usable = header["rows"]
    copula = (
        from_record(Copula, header["copula"], context_for("copula", recipe))
        if recipe.joint
        else None
    )
    return Predictor(schema, recipe, pipelines, seen, usable, copula)


def _probe(predictor: Predictor) -> Array:
    """σ and the centre at three made-up points, to tell if a backend is the one that was fitted."""
    group, own = next((group, own) for group, own in enumerate(predictor.pipelines) if own)
    columns = []
    for described, edges in zip(predictor.schema.inputs, own[Support].edges, strict=True):
        column = edges[0] + (edges[-1] - edges[0]) * np.array([0.2, 0.5, 0.9])
        columns.append(column.round() if described.kind == "category" else column)
    parameters = predictor.of_rows(["sigma", "centre"], group, columns, range(3))
    return np.array(np.broadcast_arrays(parameters.sigma, parameters.centre))
