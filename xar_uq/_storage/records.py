"""A fitted model as plain data, and back. docs/format.md describes the result."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._backends import registry
from xar_uq._backends.checked import BackendError, CheckedBackend
from xar_uq._backends.contract import Backend
from xar_uq._base import packing
from xar_uq._base.arrays import Array
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.encoding import Input
from xar_uq._samples.labels.groups import Groups
from xar_uq._samples.labels.matching import is_identifier
from xar_uq._samples.schema import Schema
from xar_uq._stages.pipeline import Pipeline
from xar_uq._stages.recipe import Recipe
from xar_uq._stages.support import Support
from xar_uq._storage import container
from xar_uq._storage.files import File, name_of
from xar_uq._storage.labels import decode, encode

_OWN_OBJECT = "It was fitted with an object, which a file cannot hold: use load(path, backend=...)."


def _records(predictor: Predictor) -> list[Any]:
    """The header, then each group's record."""
    schema, recipe, groups = predictor.schema, predictor.recipe, predictor.schema.groups
    header = {
        "dims": schema.dims,
        "groups": [
            [dim, size, encode(groups.labels[dim]) if dim in groups.labels else None]
            for dim, size in groups.sizes.items()
        ],
        "landmarks": [[name, v.dims, v.values] for name, v in groups.auxiliaries.items()],
        "identifiers": groups.identifiers,
        "label_units": groups.label_units,
        "inputs": [asdict(described) for described in schema.inputs],
        "typical": schema.typical,
        "units": schema.units,
        "time": schema.time,
        "clock": schema.clock,
        "period": schema.period,
        "backend": recipe.backend.name,
        "origin": recipe.backend.origin,
        "needs_object": registry.borrows_builtin_name(recipe.backend),
        "options": {name: getattr(recipe, name) for name in ("bias", "empirical", "beta", "seed")},
        "rows": [predictor.rows_seen, predictor.rows_usable],
    }
    return [header, *(pipeline and pipeline.to_record() for pipeline in predictor.pipelines)]


def pickled(predictor: Predictor) -> dict[str, Any]:
    """The records of a file, with the backend itself unless it is built in."""
    backend = predictor.recipe.backend
    own = None if registry.is_builtin(backend) else backend.backend
    return {"records": _records(predictor), "backend": own}


def unpickled(state: dict[str, Any]) -> Predictor:
    header, *groups = state["records"]
    backend = registry.resolve(header["backend"] if state["backend"] is None else state["backend"])
    return _rebuild(
        header, groups, replace(backend, name=header["backend"], origin=header["origin"])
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
    if given is None and header.get("needs_object"):
        raise BackendError(f"Its backend {name!r} is not installed. {_OWN_OBJECT}")
    try:
        return registry.resolve(name if given is None else given)
    except ValueError as error:
        if given is not None:
            raise BackendError(str(error)) from None
        advice = registry.install_advice(origin) if origin else _OWN_OBJECT
        raise BackendError(f"Its backend {name!r} is not installed. {advice}") from None


def _rebuild(header: dict[str, Any], records: list[Any], backend: CheckedBackend) -> Predictor:
    inputs = tuple(
        Input(**(item | {"categories": item["categories"] and tuple(item["categories"])}))
        for item in header["inputs"]
    )
    sizes = {dim: size for dim, size, _ in header["groups"]}
    labels = {dim: decode(tree) for dim, _, tree in header["groups"] if tree}
    auxiliaries = {name: xr.Variable(dims, values) for name, dims, values in header["landmarks"]}
    in_format_1 = [name for name, mark in auxiliaries.items() if is_identifier(name, mark)]
    identifiers = tuple(header.get("identifiers", in_format_1))
    groups = Groups(sizes, labels, auxiliaries, identifiers, tuple(header.get("label_units", ())))
    dims, typical = tuple(header["dims"]), tuple(header["typical"])
    newer = {key: header.get(key) for key in ("time", "clock", "period")}  # not in format 1
    schema = Schema(dims, groups, inputs, typical, header["units"], **newer)
    recipe = Recipe(backend, inputs, **header["options"])
    pipelines = tuple(record and Pipeline.from_record(record, recipe) for record in records)
    if len(pipelines) != len(groups) or any(len(labels[dim]) != sizes[dim] for dim in labels):
        raise ValueError(f"it has {len(pipelines)} fits for the groups {sizes}")
    fitting = all(v.sizes.items() <= sizes.items() for v in auxiliaries.values())
    if not (fitting and set(identifiers) <= set(auxiliaries)):
        raise ValueError(f"its coordinates do not match the groups {sizes}")
    if len(typical) != len(inputs):
        raise ValueError("its typical values do not match its inputs")
    return Predictor(schema, recipe, pipelines, *header["rows"])


def _probe(predictor: Predictor) -> Array:
    """σ and the centre at three made-up points, to tell if a backend is the one that was fitted."""
    group, own = next((group, own) for group, own in enumerate(predictor.pipelines) if own)
    columns = []
    for described, edges in zip(predictor.schema.inputs, own[Support].edges, strict=True):
        column = edges[0] + (edges[-1] - edges[0]) * np.array([0.2, 0.5, 0.9])
        columns.append(column.round() if described.kind == "category" else column)
    sigma, centre = (
        predictor.of_rows(name, group, columns, range(3)) for name in ("sigma", "centre")
    )
    return np.array(np.broadcast_arrays(sigma, centre))
