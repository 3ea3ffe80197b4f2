"""A fitted model as plain data, and back. docs/format.md describes the result."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from xar_uq._backends import packing, registry
from xar_uq._backends.contract import Backend
from xar_uq._backends.guarded import BackendError, Guarded
from xar_uq._base.arrays import Array
from xar_uq._maths import shapes
from xar_uq._maths.encoding import Input
from xar_uq._model import container, label_codec, summary
from xar_uq._model.files import File, name_of
from xar_uq._model.fitted import Fitted
from xar_uq._model.group import GroupFit
from xar_uq._model.recipe import Recipe
from xar_uq._samples.groups import Groups
from xar_uq._samples.labels import is_identifier
from xar_uq._samples.schema import Schema

_OWN_OBJECT = "It was fitted with an object, which a file cannot hold: use load(path, backend=...)."


def save(fitted: Fitted, file: File) -> None:
    schema, recipe, groups = fitted.schema, fitted.recipe, fitted.schema.groups
    header = {
        "dims": schema.dims,
        "groups": [
            [dim, size, label_codec.encode(groups.labels[dim]) if dim in groups.labels else None]
            for dim, size in groups.sizes.items()
        ],
        "landmarks": [[name, v.dims, v.values] for name, v in groups.landmarks.items()],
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
        "rows": [fitted.rows_seen, fitted.rows_usable],
        "probe": _probe(fitted),
    }
    try:
        layouts, which, pools = packing.pack([header, *(f and f.to_tree() for f in fitted.fits)])
    except TypeError as error:
        raise ValueError(f"The group labels cannot be saved: {error}. Use strings.") from None
    text = np.frombuffer("\n".join(layouts).encode(), np.int8)
    arrays: dict[str, Array] = {"layouts": text, "layout_of": np.array(which, np.int32), **pools}
    container.write(file, arrays, summary.as_text(fitted))


def load(file: File, backend: Backend | None) -> Fitted:
    arrays, path = container.read(file), name_of(file)
    try:
        layouts = arrays["layouts"].tobytes().decode().split("\n")
        header, *trees = packing.unpack(layouts, arrays["layout_of"].tolist(), arrays)
        fitted = _rebuild(header, trees, _backend(header, backend))
        recorded, probed = header["probe"], _probe(fitted)
        agrees = np.allclose(probed, recorded, rtol=1e-3, atol=1e-3 * recorded[0].min())
    except BackendError as error:
        raise ValueError(f"Cannot load {path}. {error}") from error
    except Exception as error:
        raise ValueError(f"{path} is inconsistent ({error!r:.200}).") from error
    if not agrees:
        raise ValueError(
            f"Backend {fitted.recipe.backend.name!r} does not reproduce the σ recorded in {path}. "
            "Pass the object that was fitted, as load(path, backend=...), or install the same "
            "version of its plugin."
        )
    return fitted


def _backend(header: dict[str, Any], given: Backend | None) -> Guarded:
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


def _rebuild(header: dict[str, Any], trees: list[Any], backend: Guarded) -> Fitted:
    inputs = tuple(
        Input(**(item | {"categories": item["categories"] and tuple(item["categories"])}))
        for item in header["inputs"]
    )
    sizes = {dim: size for dim, size, _ in header["groups"]}
    labels = {dim: label_codec.decode(tree) for dim, _, tree in header["groups"] if tree}
    landmarks = {name: xr.Variable(dims, values) for name, dims, values in header["landmarks"]}
    in_format_1 = [name for name, mark in landmarks.items() if is_identifier(name, mark)]
    identifiers = tuple(header.get("identifiers", in_format_1))
    groups = Groups(sizes, labels, landmarks, identifiers, tuple(header.get("label_units", ())))
    dims, typical = tuple(header["dims"]), tuple(header["typical"])
    newer = {key: header.get(key) for key in ("time", "clock", "period")}  # not in format 1
    schema = Schema(dims, groups, inputs, typical, header["units"], **newer)
    recipe = Recipe(backend, inputs, **header["options"])
    fits = tuple(tree and GroupFit.from_tree(tree) for tree in trees)
    if len(fits) != len(groups) or any(len(labels[dim]) != sizes[dim] for dim in labels):
        raise ValueError(f"it has {len(fits)} fits for the groups {sizes}")
    fitting = all(v.sizes.items() <= sizes.items() for v in landmarks.values())
    if not (fitting and set(identifiers) <= set(landmarks)):
        raise ValueError(f"its coordinates do not match the groups {sizes}")
    for fit in filter(None, fits):
        per_input = {len(inputs), len(schema.typical), len(fit.scalings), len(fit.support.edges)}
        tables = [(size,) for size in shapes.TABLE_SIZES] if recipe.empirical else [None]
        whole = getattr(fit.shape, "shape", None) in tables
        if fit.tied:
            whole &= fit.tied.ties.values.shape == fit.tied.ties.shares.shape
            whole &= fit.tied.outputs.shape == fit.tied.chances.shape
        if len(per_input) > 1 or not whole or bool(fit.centre) != recipe.bias:
            raise ValueError("a group's fit does not match the model's inputs and options")
    return Fitted(schema, recipe, fits, *header["rows"])


def _probe(fitted: Fitted) -> Array:
    """σ and the centre at three made-up points, to tell if a backend is the one that was fitted."""
    group, fit = next((group, fit) for group, fit in enumerate(fitted.fits) if fit)
    columns = []
    for described, edges in zip(fitted.schema.inputs, fit.support.edges, strict=True):
        column = edges[0] + (edges[-1] - edges[0]) * np.array([0.2, 0.5, 0.9])
        columns.append(column.round() if described.kind == "category" else column)
    sigma, centre = (
        f(group, columns, range(3)) for f in (fitted.sigma_of_rows, fitted.centre_of_rows)
    )
    return np.array(np.broadcast_arrays(sigma, centre))
