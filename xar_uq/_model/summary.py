"""The printed form of a `SigmaModel`: what the fit understood of the data, and what it found.

The summary is a table of labelled lines, such as "inputs", "time axis" and "held-out skill", which
is rendered as text or as HTML. Each helper here returns either the text of one line, or a dict of
lines by their labels. Nothing is estimated: all is read from the `Predictor`, which has a schema
(what was understood of the data), a recipe (the options), and for each group a pipeline of fitted
stages. A model that follows errors through time also has a `Tracking`, which says where each row's
time, series and delay are found.

A *series* is one run of errors through time, such as a station's at one lead.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from xar_uq._backends.inputs.encoding import Input
from xar_uq._backends.learners.auto import Auto
from xar_uq._backends.learners.polynomial import Polynomial
from xar_uq._base.errors import quoted_list
from xar_uq._base.markup import html_table
from xar_uq._dependence.distance.geometry import Geometry
from xar_uq._dependence.field import GaussianField
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.axes import LABEL
from xar_uq._model import formulas
from xar_uq._roles.role import Role
from xar_uq._roles.table import Roles
from xar_uq._samples.context import Tracking
from xar_uq._stages.diagnostics import RecordDiagnostics
from xar_uq._stages.point_masses import PointMassValues
from xar_uq._stages.recent.contract import RecentErrorFilter, UpdateCounts
from xar_uq._stages.sigma import Sigma
from xar_uq._target.blend.target import BlendTarget
from xar_uq._target.target import Target
from xar_uq._target.unforecast import UnforecastTarget

CHECK = "last check"  # among the reasons for calibrate's choices, the key that names no option
_TITLE = "xar_uq.SigmaModel"
_LABEL_WIDTH = 15  # characters, with the colon
_INPUTS_SHOWN = 12
_NAMES_SHOWN = 30  # of the variables that share a role
_DRIFTING_ONE_IN = 20  # a drift is named if more than one group in so many has it

# By the number of leads that the copula adds to a row's time, to line up different leads' errors.
_LEAD_ALIGNMENTS = {
    0: "",
    -1: "; leads joined by time less lead",
    1: "; leads joined by time plus lead",
}
# By what the time variable was taken to stand for, which matters if the delay varies.
_TIME_MEANINGS = {
    "valid": "; the time variable shows valid times",
    "issue": "; the time variable shows times of issue",
    "arrival": "; how long each series' errors take to arrive",
    "either": (
        "; the time variable may show valid times or those of issue, so call it valid_time or init"
    ),
}


def as_text(predictor: Predictor) -> str:
    """Render the summary for ``repr``, with its labels in a column."""
    continuation = f"\n  {'':<{_LABEL_WIDTH}} "  # a further row of one entry has no label
    lines = [f"<{_TITLE}>"]
    for label, text in _all_lines(predictor).items():
        indented = text.replace("\n", continuation)
        lines.append(f"  {label + ':':<{_LABEL_WIDTH}} {indented}")
    return "\n".join(lines)


def as_html(predictor: Predictor) -> str:
    """Render the summary as a table for a notebook."""
    return html_table(_TITLE, _all_lines(predictor))


def _all_lines(predictor: Predictor) -> dict[str, str]:
    """Return the text of every line by its label, in the printed order."""
    schema = predictor.schema
    pooled_dims = [dim for dim in schema.dims if dim not in schema.groups.sizes]
    lines = {"inputs": _describe_inputs(schema.inputs)}
    lines |= _role_lines(schema.roles)
    lines["pooled"] = ", ".join(map(str, pooled_dims))
    lines["time axis"] = schema.time_description or "not recorded"
    lines["groups"] = _describe_groups(predictor)
    lines["backend"] = _describe_backend(predictor)
    faults = formulas.describe_faults(predictor)
    if faults:
        lines["parameters"] = faults
    lines["errors"] = _describe_errors(predictor)
    lines |= _target_lines(schema.target)
    lines |= _option_lines(predictor)
    lines["rows"] = _describe_rows(predictor)
    lines |= _evidence_lines(predictor)
    lines["held-out skill"] = _describe_skill(predictor)
    for name, reason in schema.reasons.items():
        label = name if name == CHECK else f"chose {name}"
        lines[label] = reason
    return lines


# The lines that every model has


def _describe_inputs(inputs: Sequence[Input]) -> str:
    """List the first few inputs, and count the rest."""
    text = ", ".join(map(_describe_input, inputs[:_INPUTS_SHOWN])) or "none"
    if len(inputs) > _INPUTS_SHOWN:
        text += f" and {len(inputs) - _INPUTS_SHOWN} more"
    return text


def _describe_input(item: Input) -> str:
    """Name an input, with its categories or its period if it has any."""
    if item.categories is not None:
        return f"{item.name} (categories {quoted_list(item.categories, 4)})"
    if item.period:
        return f"{item.name} (period {item.period:g})"
    return item.name


def _role_lines(roles: Roles) -> dict[str, str]:
    """Say what each variable was taken for and by what evidence, or why it was left out.

    Variables with the same explanation share a row.
    """
    used = defaultdict(list)
    for name, finding in roles.findings.items():
        if name not in roles.left_out:
            used[f"{finding.role}, by {finding.evidence}"].append(name)
    unused = defaultdict(list)
    for name, reason in roles.left_out.items():
        unused[reason].append(name)

    lines = {}
    for label, names_by_reason in ("roles", used), ("left out", unused):
        rows = [f"{_list_names(names)}: {reason}" for reason, names in names_by_reason.items()]
        if rows:
            lines[label] = "\n".join(rows)
    return lines


def _list_names(names: list[Hashable]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(sorted(map(str, names))[:_NAMES_SHOWN]) + more


def _describe_groups(predictor: Predictor) -> str:
    """Name the dimensions whose labels each have a model, and count the groups that failed."""
    sizes = predictor.schema.groups.sizes
    text = " × ".join(f"{dim} ({size})" for dim, size in sizes.items()) or "none"
    unfitted = len(predictor.pipelines) - len(predictor.fitted_pipelines)
    if unfitted:
        text += f", {unfitted:,} not fitted"
    return text


def _describe_backend(predictor: Predictor) -> str:
    """Name the learner of σ, with its stacking shares, its degree or its formula's parameters."""
    backend = predictor.recipe.sigma_backend
    states = [pipeline[Sigma].curve.state for pipeline in predictor.fitted_pipelines]
    if type(backend.backend) is Auto:
        mean_shares: Counter[str] = Counter()
        for state in states:
            mean_shares.update({name: part["share"] / len(states) for name, part in state.items()})
        shares = ", ".join(f"{name} {share:.0%}" for name, share in mean_shares.most_common())
        return f"auto ({shares})"
    if isinstance(backend.backend, Polynomial) and "degree" in states[0]:
        degrees = sorted({state["degree"] for state in states})
        return f"polynomial (degree {quoted_list(degrees)})"
    values = formulas.describe_values(predictor)
    return f"{backend.name} ({values})" if values else backend.name


def _describe_errors(predictor: Predictor) -> str:
    """Give the errors' shape, any point masses, their centre and their units."""
    point_masses: set[float] = set()
    for pipeline in predictor.fitted_pipelines:
        stage = pipeline.get(PointMassValues)
        if stage:
            point_masses.update(float(value) for value in stage.values)

    text = "empirical" if predictor.recipe.empirical else "Gaussian"
    if point_masses:
        rounded = [float(f"{value:.6g}") for value in sorted(point_masses)]
        text += f", with point masses at {quoted_list(rounded, 3)},"
    text += " about a learned centre" if predictor.recipe.bias else " about the forecast"
    if predictor.schema.units not in (None, "1"):
        text += f", in {predictor.schema.units}"
    return text


def _describe_rows(predictor: Predictor) -> str:
    """Count the rows that were fitted, the usable ones if those were more, and the unusable."""
    used = int(sum(pipeline.skill.rows for pipeline in predictor.fitted_pipelines))
    sampled = f" (sampled from {predictor.rows_usable:,})" if used < predictor.rows_usable else ""
    dropped = predictor.rows_seen - predictor.rows_usable
    return f"{used:,} used{sampled}, {dropped:,} dropped"


def _describe_skill(predictor: Predictor) -> str:
    """Give the held-out CRPS skill score against a constant σ, over all the groups' rows."""
    skills = [pipeline.skill for pipeline in predictor.fitted_pipelines]
    totals = [(skill.rows * skill.crps, skill.rows * skill.crps_constant) for skill in skills]
    crps, constant_crps = np.sum(totals, axis=0)
    return (
        f"{1 - crps / constant_crps:.1%} over a constant σ" + predictor.schema.target.scale_suffix
    )


def _evidence_lines(predictor: Predictor) -> dict[str, str]:
    """Give the effective sample size, and any drift that the model does not follow."""
    groups = [pipeline.evidence for pipeline in predictor.fitted_pipelines if pipeline.evidence]
    if not groups:
        return {}
    episodes = _round_to_two_digits(np.median([group.episodes for group in groups]))
    text = f"about {episodes:,.0f} independent episodes"
    lines = {"evidence": text if len(groups) == 1 else f"{text} in the median group"}
    if not predictor.recipe.uses_recent_errors:
        drifts = " and ".join(_describe_drifts(groups, predictor.schema.units))
        if drifts:
            lines["drift"] = f"through training, {drifts}; delay= would follow that"
    return lines


def _describe_drifts(groups: list[RecordDiagnostics], units: str | None) -> Iterator[str]:
    """Yield a phrase for a drift in the errors' bias, and one for a drift in their size.

    Each is named only if enough groups have it, and is given at its greatest among them.
    """
    suffix = "" if units in (None, "1") else f" {units}"
    kinds = (
        ("the bias", [group.centre_drift for group in groups], ".2g", suffix),
        ("the errors' size", [group.spread_drift for group in groups], ".0%", ""),
    )
    for subject, changes, number_format, unit in kinds:
        count = np.count_nonzero(changes)
        if count > len(groups) / _DRIFTING_ONE_IN:
            greatest = max(changes, key=abs)
            direction = "rose" if greatest > 0 else "fell"
            where = f" at most, in {count} of {len(groups)} groups" if len(groups) > 1 else ""
            yield f"{subject} {direction} by {abs(greatest):{number_format}}{unit}{where}"


# What is forecast


def _target_lines(target: Target) -> dict[str, str]:
    """Describe the deterministic forecast and the observations, as far as the model knows them."""
    lines = {}
    if target.forecast is not None:
        lines["forecast"] = str(target.forecast)
    if isinstance(target, BlendTarget):
        lines |= _blend_lines(target)
    if isinstance(target, UnforecastTarget):
        lines["forecast"] = f"none; errors are taken from a typical value, {target.typical:.4g}"
    ensemble = target.ensemble
    if ensemble:
        noun = "percentiles" if Role.PERCENTILE in ensemble.dims.values() else "members"
        lines["forecast"] += f", with {noun} along {', '.join(map(str, ensemble.dims))}"
        if ensemble.is_single_run:
            lines["forecast"] += ", which are one run"
    phrases = [] if target.observed is None else [str(target.observed)]
    phrases += _describe_possible_values(target)
    if phrases:
        lines["observed"] = ", ".join(phrases)
    return lines


def _describe_possible_values(target: Target) -> Iterator[str]:
    """Yield a phrase for each bound of the observations, for their steps, and for a direction."""
    low, high = target.possible.bounds
    low_is_reached, high_is_reached = target.possible.is_reached
    if np.isfinite(low):
        yield f"at least {low:g}" if low_is_reached else f"above {low:g}"
    if np.isfinite(high):
        yield f"at most {high:g}" if high_is_reached else f"below {high:g}"
    if target.levels:
        steps = np.diff(target.levels.values)
        if target.levels.are_even:
            yield f"in steps of {steps.mean():.2g}"
        else:
            yield f"on {steps.size + 1} uneven steps"
    circle = target.circle
    if circle and circle.start is not None:
        if math.isnan(circle.start):  # older files do not say where the range starts
            yield "a direction"
        else:
            yield f"a direction from {circle.start:g} to {circle.start + circle.period:g}"


def _blend_lines(target: BlendTarget) -> dict[str, str]:
    """Name the blended models, with each one's weight and how the RMS error grows without it."""
    weights = target.weights
    assert weights is not None
    names = [model.name for model in target.competitors]
    forecast = f"{target.forecast}, a blend of {', '.join(names)}"
    if target.along is not None:
        forecast += f" along {target.along}, as these are not alike"
    if target.scale:
        forecast += f", combined on the {target.scale.name} scale"

    error_growth = weights.error_growth_without
    order = np.argsort(-error_growth, kind="stable")
    # Adding zero turns a rounded −0.0 into 0.0.
    rounded = [round(weight, 2) + 0 for weight in weights.overall_weights]
    shares = ", ".join(f"{names[index]} {rounded[index]:.2f}" for index in order)
    shares += f"; shrunk {weights.shrinkage:.0%} of the way to equal weights"
    conditions = [
        variation.condition.name or "the blend's own value" for variation in weights.variations
    ]
    if conditions:
        shares += f"; they vary with {' and '.join(conditions)}"
    rises = ", ".join(
        f"{max(error_growth[index], 0):.0%} without {names[index]}" for index in order
    )
    return {"forecast": forecast, "blend weights": shares, "blend worth": f"errors grow by {rises}"}


# The lines that depend on the options


def _option_lines(predictor: Predictor) -> dict[str, str]:
    """Describe any selection, optional stages, refits, series, copula and recent errors."""
    schema = predictor.schema
    tracking = schema.tracking
    lines = {}
    if schema.selection:
        selection = schema.selection.items()
        lines["fitted at"] = ", ".join(f"{name} = {value}" for name, value in selection)
    lines |= _stage_lines(predictor)
    if predictor.recipe.refits:
        subject = "σ and the centre" if predictor.has_centre_refits else "σ"
        lines["refits"] = f"{predictor.recipe.refits}, for error bars on {subject}"
    series_source = tracking or schema.network
    if series_source:
        series = str(series_source.series)
        lines["series"] = f"by {series}" if series else "one"
    if tracking and predictor.copula:
        field = predictor.copula.static or predictor.copula.issued
        time_unit = " h" if tracking.time_reader.day else ""
        lines["joint"] = _describe_dependence(field, time_unit)
        if field.geometry:
            lines |= _distance_lines(field.geometry, time_unit)
    if tracking and predictor.recent_error_filters:
        lines["delay"] = _describe_delay(tracking)
        lines |= _recent_error_lines(predictor.recent_error_filters, tracking)
    return lines


def _stage_lines(predictor: Predictor) -> dict[str, str]:
    """Let each class of stage describe its instances in all the groups."""
    by_class = defaultdict(list)
    for pipeline in predictor.fitted_pipelines:
        for stage in pipeline.stages:
            by_class[type(stage)].append(stage)
    lines: dict[str, str] = {}
    for stage_class, stages in by_class.items():
        lines |= stage_class.described(predictor.recipe, stages)
    return lines


def _describe_dependence(field: GaussianField, time_unit: str) -> str:
    """Give the lag at which the copula's correlation halves, and its factors between series."""
    kernel = field.average_kernel
    lags = np.geomspace(kernel.time_constants.min() / 100, kernel.time_constants.max(), 500)
    halving_lag = lags[np.argmax(kernel.correlation(lags) < 0.5)]
    if halving_lag > lags[0]:
        text = f"correlation halves in {_round_to_two_digits(halving_lag):g}{time_unit}"
    else:
        text = "little correlation in time"
    if field.geometry and field.geometry.sites is None:  # a moving instrument has no fixed sites
        text += " along the track"
    if field.alignment:
        text += _LEAD_ALIGNMENTS[field.alignment.shift]
    series_count = field.loadings.series.size
    if series_count > 1:
        rank = field.loadings.matrix.shape[1]
        text += f"; {series_count:,} series with loadings of rank {rank}"
    return text


def _distance_lines(geometry: Geometry, time_unit: str) -> dict[str, str]:
    """Give the distance over which the correlation halves along each axis.

    Along a satellite's track, also say within which lags time cannot be told from distance.
    """
    lengths = []
    confounded = []
    for index, axis in enumerate(geometry.kernel.axes):
        if axis.kind == LABEL:
            continue
        name = " and ".join(map(str, axis.variables))
        distance = geometry.kernel.halving_distance(index)
        if distance == 0:
            lengths.append(f"is below a half along {name}")
        elif distance == np.inf:
            lengths.append(f"stays above a half along {name}")
        else:
            length = f"{_round_to_two_digits(distance):g} {axis.units}".strip()
            lengths.append(f"halves over {length} in {name}")

        return_time = 0.0 if geometry.return_times is None else geometry.return_times[index]
        if not return_time:
            continue
        if np.isfinite(return_time):
            lag = _round_to_two_digits(return_time)
            confounded.append(f"from {name} within {lag:g}{time_unit}")
        else:
            confounded.append(f"from {name} at any lag")

    lines = {"by distance": f"at one time, correlation {'; '.join(lengths)}"}
    if confounded:
        axes = " or ".join(confounded)
        lines["track"] = f"it cannot tell time {axes}, so such lengths are a guess"
    return lines


def _describe_delay(tracking: Tracking) -> str:
    """Give the delay's variable or its range, and what the times stand for if the delay varies."""
    assert tracking.delay is not None
    name, values, _ = tracking.delay
    if values is None:
        text = str(name)
    else:
        distinct_ends = dict.fromkeys(f"{end:g}" for end in (np.nanmin(values), np.nanmax(values)))
        unit = "" if tracking.time_reader.kind == "numbers" else " h"
        text = " to ".join(distinct_ends) + unit
    if values is None or values.size > 1:
        text += _TIME_MEANINGS[tracking.stamps or "either"]
    return text


def _recent_error_lines(filters: list[RecentErrorFilter], tracking: Tracking) -> dict[str, str]:
    """Say up to when errors were taken in, which `update` accepts, and what the last one did."""
    format_time = tracking.time_reader.format_time
    latest = max(stage.latest_error_time for stage in filters)
    accepts_after = max(stage.accepts_after for stage in filters)
    accepted = "any date"
    if accepts_after > -np.inf:
        accepted = f"those dated after {format_time(accepts_after)}"
    lines = {"recent errors": f"taken in up to {format_time(latest)}; update accepts {accepted}"}
    counts_by_group = [stage.last_update for stage in filters if stage.last_update]
    if counts_by_group:
        lines["last update"] = _describe_update(counts_by_group)
    return lines


def _describe_update(counts_by_group: list[UpdateCounts]) -> str:
    """Say what became of the errors that the last update was offered, over all the groups."""
    totals = np.sum(counts_by_group, axis=0).tolist()
    taken, replaced, unchanged, too_old, undated, absurd = totals
    skipped = {"unchanged": unchanged, "too old": too_old, "without a time": undated}
    text = f"{taken:,} taken in, {replaced:,} replaced, {sum(skipped.values()):,} skipped"
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items() if count)
    if reasons:
        text += f" ({reasons})"
    if absurd:
        text += f"; {absurd:,} set aside as absurd"
    return text


def _round_to_two_digits(value: float | np.floating) -> float:
    return float(f"{value:.2g}")
