"""Whether a study can run at the estimates of the fit that it names, and beside the study that it is `versus`."""

from collections.abc import Iterator, Mapping

from ecotone.errors import Mistake, suggest
from ecotone.model.model import Model
from ecotone.model.questions.observed import from_data
from ecotone.model.questions.study import Study


def using_mistakes(study: Study, earlier: Mapping[str, Study]) -> Iterator[Mistake]:
    """`earlier` are the studies above it in its scenario."""
    fits = {name: each for name, each in earlier.items() if getattr(each, "reads_data", False)}
    if study.using is None:
        return
    if study.using not in fits:
        yield Mistake(("using",), f"{study.using!r} is no fit above this study. {suggest(study.using, fits)}")
    elif fits[study.using].sweep:
        yield Mistake(
            ("using",), f"{study.using!r} is swept, so it has no single estimate. Fit once more without a sweep."
        )
    if "interval" in study.derived:
        yield Mistake(("derived", "interval"), "is taken by the intervals that `using` adds; choose another name.")


def initial_mistakes(model: Model, study: Study) -> Iterator[Mistake]:
    """Other studies need no initial density, and do without one that is "data"."""
    if study.kind == "simulate" and not (study.using and model.landscape.dimension == 1):
        for name in from_data(model):
            yield Mistake(
                (),
                f'cannot start from species.{name}.initial = "data", which is for a fit, and on a line for the studies '
                "that are `using` it. Give an expression.",
            )


def versus_mistakes(study: Study, earlier: Mapping[str, Study]) -> Iterator[Mistake]:
    """`earlier` are the studies above it in its scenario."""
    if study.versus is None:
        return
    other = earlier.get(study.versus)
    if not isinstance(other, Study):
        yield Mistake(("versus",), f"{study.versus!r} is no study above this one. {suggest(study.versus, earlier)}")
    elif other.kind != study.kind:
        yield Mistake(
            ("versus",),
            f'{study.versus!r} is of the kind "{other.kind}", and has no results to subtract from those of a '
            f'"{study.kind}". Name a study of the same kind.',
        )
    elif other.sweep:
        yield Mistake(("versus",), f"{study.versus!r} is swept, so it has no single result. Name one that is not.")
    elif any(getattr(study, key, None) != getattr(other, key, None) for key in ("times", "until", "frames")):
        yield Mistake(("versus",), f"{study.versus!r} reports at other times. Give both the same.")
    else:
        yield from study.mistakes_against(other)
    if study.versus and "change" in study.derived:
        yield Mistake(("derived", "change"), "is taken by what `versus` adds; choose another name.")
