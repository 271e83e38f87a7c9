"""What a reader needs beside a field's values: its title, how to read its colours, and the places and dates on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ecotone.model.model import Model
from ecotone.model.questions.study import Study
from ecotone.output.data.features import Feature, features_of, of_marks
from ecotone.output.data.timeline import Timeline, timeline_of, world_of
from ecotone.results.fields import Fields
from ecotone.results.paths import Summary
from ecotone.results.result import FieldKey, Result, own
from ecotone.results.units import is_amount


@dataclass(frozen=True)
class Backdrop:
    """standing: such as "unstable" or "fold", if the field is a steady state that is no plain stable one.
    is_amount: whether it is a density, whose colours start at zero.
    has_open_ends: whether a line goes on for ever, so that its mesh reaches further than is worth drawing.
    species: all of the model's, whose order gives them their colours.
    """

    title: str | None = None
    key: FieldKey = field(default_factory=FieldKey)
    standing: str = ""
    features: Sequence[Feature] = ()
    timeline: Timeline = field(default_factory=Timeline)
    is_amount: bool = False
    has_open_ends: bool = False
    species: Sequence[str] = ()


def timeline_for(result: Result) -> Timeline:
    return timeline_of(*_question(result)) if result.asked else Timeline()


def species_of(result: Result) -> tuple[str, ...]:
    return tuple(result.asked[0].species) if result.asked else ()


def _question(result: Result) -> tuple[Model, Study, Summary | None]:
    """The model, the study, and the fit whose estimates hold, which may be the study itself."""
    model, study, fit, _ = result.asked
    return model, study, result.values if study.reads_data and "estimate" in result.values else fit


def landscape_backdrop(model: Model, habitats: Fields) -> Backdrop:
    """Reads files, so call it on one rank."""
    dimension = habitats.points.shape[1]
    return Backdrop(features=() if habitats.landmarks else features_of(model, None, habitats.georeference, dimension))


def backdrop_of(result: Result, key: str, fields: Fields, title: str | None) -> Backdrop:
    """title: the study's own, if it has one. Reads files, so call it on one rank."""
    summary, plain = result.summary(), key.removeprefix("full-").removeprefix("change-")
    declared = result.field_keys.get(plain, FieldKey())
    title = title or declared.title or result.figure_title or result.kind
    if key.startswith("change-"):
        title, declared = f"{title}: the change against {summary.get('versus')}", FieldKey(scale="signed")
    source = summary.get("full") or summary if key.startswith("full-") else summary
    is_unstable = plain == "density" and own({**source, "kind": result.kind}, "stable") is False
    features = of_marks(fields.marks or {})
    if result.asked and not fields.landmarks:
        model, study, fit = _question(result)
        features += features_of(world_of(model, study, fit), study, fields.georeference, fields.points.shape[1])
    standing = fields.standing or "unstable" * is_unstable
    is_density = is_amount(summary, f"fields.{plain}")
    has_open_ends = bool(result.asked and _question(result)[0].landscape.open_ends)
    timeline, species = timeline_for(result), species_of(result)
    return Backdrop(title, declared, standing, features, timeline, is_density, has_open_ends, species)
