"""Save, load and pickle a fitted model, by way of plain data.

A model becomes a list of *records*, which are dicts of lists, arrays and JSON values. The first is
the header, with the description of the data, the options and the backend's name. One record follows
for each *group*, which is a label that has its own fit, or None if that group was not fitted.

A file holds no code. It names its *backend*, the learner that turns inputs into σ and the centre,
and `load` looks that name up. To catch a different backend of the same name, the header holds a
*probe*: the model's predictions at three points. docs/format.md describes the format.
"""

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
from xar_uq._samples.schema import Schema
from xar_uq._stages.contract.options import Method
from xar_uq._stages.contract.recipe import Recipe
from xar_uq._stages.support.stage import Support
from xar_uq._storage import container
from xar_uq._storage.files import File, name_of
from xar_uq._storage.header import schema_fields, schema_from
from xar_uq._storage.older import migration
from xar_uq._storage.older.groups import migrate_group
from xar_uq._storage.stages import context_for, pipeline_from, record_of

_PASS_THE_OBJECT = (
    "It was fitted with an object, which a file cannot hold: use load(path, backend=...)."
)
_PROBE_FRACTIONS = 0.2, 0.5, 0.9  # of the way through each input's training range
_PROBE_TOLERANCE = 1e-3  # relative; as an absolute tolerance, in units of the smallest probed σ


def _to_records(predictor: Predictor) -> list[Any]:
    """Convert a fitted model to its header, followed by each group's record."""
    recipe = predictor.recipe
    derived_options = {"recent": recipe.uses_recent_errors, "stamps": recipe.time_meaning}
    header = schema_fields(predictor.schema) | {
        "backend": recipe.backend.name,
        "origin": recipe.backend.origin,
        "needs_object": registry.borrows_builtin_name(recipe.backend),
        "options": packing.as_plain_data(recipe.method | derived_options),
        "rows": [predictor.rows_seen, predictor.rows_usable],
        "copula": to_record(predictor.copula) if predictor.copula else None,
    }
    groups = [record_of(pipeline) if pipeline else None for pipeline in predictor.pipelines]
    return [header, *groups]


def pickle_state(predictor: Predictor) -> dict[str, Any]:
    """Make a model's state for pickle: its records, and the backend object unless built in."""
    backend = predictor.recipe.backend
    backend_object = None if registry.is_builtin(backend) else backend.backend
    return {"records": _to_records(predictor), "backend": backend_object}


def from_pickle_state(state: dict[str, Any]) -> Predictor:
    """Rebuild a model from what `pickle_state` gave, in this release or an earlier one."""
    header, *groups = state["records"]
    backend = registry.resolve(header["backend"] if state["backend"] is None else state["backend"])
    backend = replace(backend, name=header["backend"], origin=header["origin"])
    return _from_records(migration.migrate_header(header), groups, backend)


def save(predictor: Predictor, file: File, summary: str) -> None:
    """Write a model to a path or a binary file object, with its printed form as ``summary``."""
    header, *groups = _to_records(predictor)
    try:
        header["probe"] = _probe(predictor)
        layouts, layout_indices, pools = packing.pack([header, *groups])
    except TypeError as error:
        raise ValueError(f"The group labels cannot be saved: {error}. Use strings.") from None
    arrays: dict[str, Array] = {
        "layouts": np.frombuffer("\n".join(layouts).encode(), np.int8),
        "layout_of": np.array(layout_indices, np.int32),
        **pools,
    }
    container.write(file, arrays, summary)


def load(file: File, backend: Backend | None) -> Predictor:
    """Read a model of any format version, and check that it still predicts its probe.

    ``backend`` is the user's backend object, or None to look up the name that the file gives.
    """
    arrays = container.read(file)
    path = name_of(file)
    try:
        layouts = arrays["layouts"].tobytes().decode().split("\n")
        header, *groups = packing.unpack(layouts, arrays["layout_of"].tolist(), arrays)
        header = migration.migrate_header(header)
        predictor = _from_records(header, groups, _resolve_backend(header, backend))
        is_reproduced = _reproduces_probe(predictor, header["probe"])
    except BackendError as error:
        raise ValueError(f"Cannot load {path}. {error}") from error
    except Exception as error:
        raise ValueError(f"{path} is inconsistent ({error!r:.200}).") from error
    if not is_reproduced:
        raise ValueError(
            f"Backend {predictor.recipe.backend.name!r} does not reproduce the σ recorded in "
            f"{path}. Pass the object that was fitted, as load(path, backend=...), or install "
            "the same version of its plugin."
        )
    return predictor


def _resolve_backend(header: dict[str, Any], user_backend: Backend | None) -> CheckedBackend:
    """Take the user's backend or find the one that the header names, or say how to get it."""
    name = str(header["backend"])
    package = str(header["origin"])
    if user_backend is None and header["needs_object"]:
        raise BackendError(f"Its backend {name!r} is not installed. {_PASS_THE_OBJECT}")
    try:
        return registry.resolve(name if user_backend is None else user_backend)
    except ValueError as error:
        if user_backend is not None:
            raise BackendError(str(error)) from None
        advice = registry.install_advice(package) if package else _PASS_THE_OBJECT
        raise BackendError(f"Its backend {name!r} is not installed. {advice}") from None


def _from_records(header: dict[str, Any], groups: list[Any], backend: CheckedBackend) -> Predictor:
    """Rebuild a model from a header of the current format, and groups' records of any format."""
    schema = schema_from(header)
    recipe = _recipe_from(header["options"], schema, backend)
    pipelines = tuple(
        pipeline_from(migrate_group(record, header, recipe), recipe) if record else None
        for record in groups
    )
    if len(pipelines) != len(schema.groups):
        raise ValueError(f"it has {len(pipelines)} fits for the groups {schema.groups.sizes}")
    rows_seen, rows_usable = header["rows"]
    copula = None
    if recipe.joint:
        copula = from_record(Copula, header["copula"], context_for("copula", recipe))
    return Predictor(schema, recipe, pipelines, rows_seen, rows_usable, copula)


def _recipe_from(options: dict[str, Any], schema: Schema, backend: CheckedBackend) -> Recipe:
    """Rebuild the settings that the stages read: the saved options, and what the schema implies."""
    input_names = [model_input.name for model_input in schema.inputs]
    return Recipe(
        **Method.checked(options).method,
        backend=backend,
        inputs=schema.inputs,
        uses_recent_errors=options["recent"],
        time_meaning=options["stamps"],
        levels=schema.target.levels,
        truncation_limits=schema.target.truncation,
        transform=schema.target.transform,
        is_calibrated=schema.target.observed is not None,
        is_blend=schema.target.is_blend,
        averaged_inputs=schema.network.averaged_among(input_names) if schema.network else (),
        group_count=len(schema.groups),
        day_length=schema.tracking.time_reader.day if schema.tracking else None,
    )


def _probe(predictor: Predictor) -> Array:
    """Predict at three made-up points with the first fitted group.

    The result is (2, point): σ, and then the centre, on the model's scale.
    """
    group, pipeline = next(
        (group, pipeline) for group, pipeline in enumerate(predictor.pipelines) if pipeline
    )
    columns = []
    for model_input, edges in zip(predictor.schema.inputs, pipeline[Support].edges, strict=True):
        column = edges[0] + (edges[-1] - edges[0]) * np.array(_PROBE_FRACTIONS)
        columns.append(column.round() if model_input.kind == "category" else column)
    rows = range(len(_PROBE_FRACTIONS))
    parameters = predictor.parameters_of_rows(["sigma", "centre"], group, columns, rows)
    return np.array(np.broadcast_arrays(parameters.sigma, parameters.centre))


def _reproduces_probe(predictor: Predictor, saved_probe: Array) -> bool:
    """Whether a loaded model gives the (2, point) result of `_probe` that was saved with it."""
    probe = _probe(predictor)
    smallest_sigma = saved_probe[0].min()
    return np.allclose(
        probe, saved_probe, rtol=_PROBE_TOLERANCE, atol=_PROBE_TOLERANCE * smallest_sigma
    )
