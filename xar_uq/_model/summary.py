"""Say what a fit understood and found."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from xar_uq._backends.inputs.encoding import Input
from xar_uq._backends.learners.auto import Auto
from xar_uq._backends.learners.polynomial import Polynomial
from xar_uq._base.errors import listing
from xar_uq._base.markup import html_table
from xar_uq._dependence.copula import Copula
from xar_uq._dependence.distance.geometry import Geometry
from xar_uq._forecast.predictor import Predictor
from xar_uq._maths.axes import LABEL
from xar_uq._model import formulas
from xar_uq._roles.role import Role
from xar_uq._roles.table import Roles
from xar_uq._samples.context import Tracking
from xar_uq._stages.evidence import RecordDiagnostics
from xar_uq._stages.point_masses import PointMassValues
from xar_uq._stages.recent.contract import RecentErrorFilter
from xar_uq._stages.sigma import Sigma
from xar_uq._target.blend.target import BlendTarget
from xar_uq._target.target import Target
from xar_uq._target.unforecast import UnforecastTarget

CHECK = "last check"  # the key of a reason that is no option's
_TITLE = "xar_uq.SigmaModel"
_INPUTS_SHOWN, _NAMES_SHOWN = 12, 30
_ALIGNED = {0: "", -1: "; leads joined by time less lead", 1: "; leads joined by time plus lead"}
_STAMPS = {
    "valid": "; the clock shows valid times",
    "issue": "; the clock shows times of issue",
    "arrival": "; how long each series' errors take to arrive",
    "either": "; the clock may show valid times or those of issue, so call it valid_time or init",
}


def _input(described: Input) -> str:
    if described.categories is not None:
        return f"{described.name} (categories {listing(described.categories, 4)})"
    return described.name + (f" (period {described.period:g})" if described.period else "")


def _backend(predictor: Predictor) -> str:
    backend = predictor.recipe.sigma_backend
    name = backend.name
    states = [fit[Sigma].curve.state for fit in predictor.pipelines if fit]
    if type(backend.backend) is Auto:
        shares: Counter[str] = Counter()
        for state in states:
            shares.update({key: part["share"] / len(states) for key, part in state.items()})
        return f"auto ({', '.join(f'{key} {share:.0%}' for key, share in shares.most_common())})"
    if isinstance(backend.backend, Polynomial) and "degree" in states[0]:
        return f"polynomial (degree {listing(sorted({state['degree'] for state in states}))})"
    values = formulas.in_words(predictor)
    return f"{name} ({values})" if values else name


def _delay(tracking: Tracking) -> str:
    assert tracking.delay is not None
    name, values, _ = tracking.delay
    if values is not None:
        ends = dict.fromkeys(f"{end:g}" for end in (np.nanmin(values), np.nanmax(values)))
        name = " to ".join(ends) + " h" * (tracking.time_reader.kind != "numbers")
    varies = values is None or values.size > 1
    return str(name) + _STAMPS[tracking.stamps or "either"] * varies


def _dependence(copula: Copula, tracking: Tracking) -> str:
    field = copula.static or copula.issued
    kernel, count = field.average, field.loadings.series.size
    lags = np.geomspace(kernel.constants.min() / 100, kernel.constants.max(), 500)
    halving = lags[np.argmax(kernel.correlation(lags) < 0.5)]
    text = f"correlation halves in {_two_digits(halving)}" + " h" * bool(tracking.time_reader.day)
    text = text if halving > lags[0] else "little correlation in time"
    text += " along the track" if field.geometry and field.geometry.sites is None else ""
    text += _ALIGNED[field.alignment.shift if field.alignment else 0]
    return text + f"; {count:,} series with loadings of rank {field.loadings.matrix.shape[1]}" * (
        count > 1
    )


def _distance_lines(geometry: Geometry, time_unit: str) -> dict[str, str]:
    kernel, lengths, confounded = geometry.kernel, [], []
    for place, axis in enumerate(kernel.axes):
        if axis.kind == LABEL:
            continue
        name, distance = " and ".join(map(str, axis.variables)), kernel.halving_distance(place)
        if distance in (0, np.inf):
            lengths.append(f"{'stays above' if distance else 'is below'} a half along {name}")
        else:
            lengths.append(
                f"halves over {_two_digits(distance)} {axis.units}".strip() + f" in {name}"
            )
        if geometry.returns is not None and (time := geometry.returns[place]):
            within = f"within {_two_digits(time)}{time_unit}" if np.isfinite(time) else "at any lag"
            confounded.append(f"from {name} {within}")

    lines = {"by distance": f"at one time, correlation {'; '.join(lengths)}"}
    if confounded:
        lines["track"] = (
            f"it cannot tell time {' or '.join(confounded)}, so such lengths are a guess"
        )
    return lines


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _kinds_of_observed(target: Target) -> Iterator[str]:
    possible = target.possible
    words = [("above", "at least"), ("below", "at most")]
    for end, is_reached, texts in zip(possible.bounds, possible.is_reached, words, strict=True):
        if np.isfinite(end):
            yield f"{texts[is_reached]} {end:g}"
    if target.levels:
        gaps = np.diff(target.levels.values)
        even = target.levels.are_even
        yield f"in steps of {gaps.mean():.2g}" if even else f"on {gaps.size + 1} uneven steps"
    if target.turn and (start := target.turn.start) is not None:
        yield "a direction" + f" from {start:g} to {start + target.turn.period:g}" * (
            not math.isnan(start)
        )


def _optional_lines(predictor: Predictor) -> dict[str, str]:
    lines, tracking = {}, predictor.schema.tracking
    target = predictor.schema.target
    if target.forecast is not None:
        lines["forecast"] = str(target.forecast)
    if isinstance(target, BlendTarget):
        lines |= _blend_lines(target)
    if isinstance(target, UnforecastTarget):
        lines["forecast"] = f"none; errors are taken from a typical value, {target.typical:.4g}"
    if ensemble := target.ensemble:
        noun = "percentiles" if Role.PERCENTILE in ensemble.dims.values() else "members"
        lines["forecast"] += f", with {noun} along {', '.join(map(str, ensemble.dims))}"
        lines["forecast"] += ", which are one run" if ensemble.is_single_run else ""
    names = [] if target.observed is None else [str(target.observed)]
    if kinds := [*names, *_kinds_of_observed(target)]:
        lines["observed"] = ", ".join(kinds)
    if selection := predictor.schema.selection:
        lines["fitted at"] = ", ".join(f"{name} = {value}" for name, value in selection.items())
    lines |= _stage_lines(predictor)
    if refits := predictor.recipe.refits:
        subject = "σ and the centre" if predictor.has_centre_refits else "σ"
        lines["refits"] = f"{refits}, for error bars on {subject}"
    if follower := tracking or predictor.schema.network:
        lines["series"] = f"by {follower.series}" if str(follower.series) else "one"
    if tracking and predictor.copula:
        lines["joint"] = _dependence(predictor.copula, tracking)
        if geometry := (predictor.copula.static or predictor.copula.issued).geometry:
            lines |= _distance_lines(geometry, " h" if tracking.time_reader.day else "")
    if tracking and predictor.memories:
        lines |= {"delay": _delay(tracking)} | _memory_lines(predictor.memories, tracking)
    return lines


def _blend_lines(target: BlendTarget) -> dict[str, str]:
    weights, names = target.weights, [competitor.name for competitor in target.competitors]
    assert weights is not None
    forecast = f"{target.forecast}, a blend of {', '.join(names)}"
    if target.along is not None:
        forecast += f" along {target.along}, as these are not alike"
    if target.scale:
        forecast += f", on the {target.scale.name} scale"

    order = np.argsort(-weights.worths, kind="stable")
    shares = ", ".join(f"{names[m]} {round(weights.overall_weights[m], 2) + 0:.2f}" for m in order)
    shares += f"; shrunk {weights.shrinkage:.0%} of the way to equal weights"
    if conditions := [v.condition.name or "the blend's own value" for v in weights.variations]:
        shares += f"; they vary with {' and '.join(conditions)}"
    rises = ", ".join(f"{max(weights.worths[m], 0):.0%} without {names[m]}" for m in order)
    return {"forecast": forecast, "blend weights": shares, "blend worth": f"errors grow by {rises}"}


def _stage_lines(predictor: Predictor) -> dict[str, str]:
    by_kind = defaultdict(list)
    lines: dict[str, str] = {}
    for pipeline in filter(None, predictor.pipelines):
        for stage in pipeline.stages:
            by_kind[type(stage)].append(stage)
    for kind, stages in by_kind.items():
        lines |= kind.described(predictor.recipe, stages)
    return lines


def _memory_lines(stages: list[RecentErrorFilter], tracking: Tracking) -> dict[str, str]:
    latest, opens = max(stage.latest for stage in stages), max(stage.opens for stage in stages)
    since = (
        f"those dated after {tracking.time_reader.shown(opens)}" if opens > -np.inf else "any date"
    )
    lines = {
        "recent errors": f"taken in up to {tracking.time_reader.shown(latest)}; update accepts {since}"
    }
    if counts := [stage.last_update for stage in stages if stage.last_update]:
        taken, replaced, unchanged, old, undated, absurd = np.sum(counts, axis=0).tolist()
        reasons = {"unchanged": unchanged, "too old": old, "without a time": undated}
        why = ", ".join(f"{count:,} {reason}" for reason, count in reasons.items() if count)
        lines["last update"] = (
            f"{taken:,} taken in, {replaced:,} replaced, {sum(reasons.values()):,} skipped"
            + f" ({why})" * bool(why)
            + f"; {absurd:,} set aside as absurd" * bool(absurd)
        )
    return lines


def _evidence_lines(predictor: Predictor) -> dict[str, str]:
    groups = [p.evidence for p in predictor.pipelines if p and p.evidence]
    if not groups:
        return {}
    episodes = float(f"{np.median([group.episodes for group in groups]):.2g}")
    text = f"about {episodes:,.0f} independent episodes"
    lines = {"evidence": text if len(groups) == 1 else f"{text} in the median group"}
    if not predictor.recipe.recent and (drifts := list(_drifts(groups, predictor.schema.units))):
        lines["drift"] = f"through training, {' and '.join(drifts)}; delay= would follow that"
    return lines


def _drifts(groups: list[RecordDiagnostics], units: str | None) -> Iterator[str]:
    """Those that over a twentieth of the groups have, each with its greatest size."""
    centres, spreads = [g.centre_drift for g in groups], [g.spread_drift for g in groups]
    unit = "" if units in (None, "1") else f" {units}"
    for changes, subject, size in (
        (centres, "the bias", "{:.2g}"),
        (spreads, "the errors' size", "{:.0%}"),
    ):
        if (count := np.count_nonzero(changes)) > len(groups) / 20:
            greatest = max(changes, key=abs)
            amount = size.format(abs(greatest)) + (unit if changes is centres else "")
            where = f" at most, in {count} of {len(groups)} groups" if len(groups) > 1 else ""
            yield f"{subject} {'rose' if greatest > 0 else 'fell'} by {amount}{where}"


def _role_lines(roles: Roles) -> dict[str, str]:
    """One line for the variables that share a role and its evidence, or a reason to be left out."""
    used, unused = defaultdict(list), defaultdict(list)
    for name, finding in roles.findings.items():
        if name not in roles.left_out:
            used[f"{finding.role}, by {finding.evidence}"].append(name)
    for name, reason in roles.left_out.items():
        unused[reason].append(name)
    return {
        key: "\n".join(f"{_names(names)}: {text}" for text, names in groups.items())
        for key, groups in (("roles", used), ("left out", unused))
        if groups
    }


def _names(names: list[Hashable]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(sorted(map(str, names))[:_NAMES_SHOWN]) + more


def _lines(predictor: Predictor) -> dict[str, str]:
    schema, recipe, fits = (
        predictor.schema,
        predictor.recipe,
        [fit for fit in predictor.pipelines if fit],
    )
    inputs = ", ".join(map(_input, schema.inputs[:_INPUTS_SHOWN])) or "none"
    if len(schema.inputs) > _INPUTS_SHOWN:
        inputs += f" and {len(schema.inputs) - _INPUTS_SHOWN} more"
    groups = " × ".join(f"{dim} ({size})" for dim, size in schema.groups.sizes.items()) or "none"
    if unfitted := len(predictor.pipelines) - len(fits):
        groups += f", {unfitted:,} not fitted"
    used = int(sum(fit.skill.rows for fit in fits))
    sampled = f" (sampled from {predictor.rows_usable:,})" * (used < predictor.rows_usable)
    crps, baseline = np.sum(
        [(s.rows * s.crps, s.rows * s.crps_constant) for s in (f.skill for f in fits)], axis=0
    )
    shape = "empirical" if recipe.empirical else "Gaussian"
    if tied := sorted(
        {float(value) for f in fits if (own := f.get(PointMassValues)) for value in own.values}
    ):
        shape += f", with ties at {listing((float(f'{value:.6g}') for value in tied), 3)},"
    centre = "a learned centre" if recipe.bias else "the forecast"
    return {
        "inputs": inputs,
        **_role_lines(schema.roles),
        "pooled": ", ".join(str(dim) for dim in schema.dims if dim not in schema.groups.sizes),
        "clock": schema.time_description or "not recorded",
        "groups": groups,
        "backend": _backend(predictor),
        **({"parameters": faults} if (faults := formulas.faults(predictor)) else {}),
        "errors": f"{shape} about {centre}"
        + f", in {schema.units}" * (schema.units not in (None, "1")),
        **_optional_lines(predictor),
        "rows": f"{used:,} used{sampled}, {predictor.rows_seen - predictor.rows_usable:,} dropped",
        **_evidence_lines(predictor),
        "held-out skill": f"{1 - crps / baseline:.1%} over a constant σ" + schema.target.on_scale,
        **{name if name == CHECK else f"chose {name}": why for name, why in schema.reasons.items()},
    }


def as_text(predictor: Predictor) -> str:
    indented = {
        key: value.replace("\n", "\n" + " " * 18) for key, value in _lines(predictor).items()
    }
    lines = (f"  {key + ':':<15} {value}" for key, value in indented.items())
    return "\n".join([f"<{_TITLE}>", *lines])


def as_html(predictor: Predictor) -> str:
    return html_table(_TITLE, _lines(predictor))
