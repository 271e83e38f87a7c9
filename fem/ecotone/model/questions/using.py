"""Whether a study can run at the estimates of the fit that it names."""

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
