"""Results, models and landscapes as HTML. Showing one computes nothing and reads no file."""

from importlib import resources
from itertools import islice

import jinja2

from ecotone.model.model import Model
from ecotone.model.records import plain
from ecotone.notebook.subjects import Subject
from ecotone.output.text import report, typesetting
from ecotone.output.text.terminal import kind_of, verdicts
from ecotone.results.result import Result

_MOST_ROWS = 12


def html(subject: Subject) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(inline=report.inline, by_habitat=typesetting.value_by_habitat, zip=zip)
    text = resources.files(__package__).joinpath("displays.html.jinja").read_text(encoding="utf-8")
    template = environment.from_string(text)
    if isinstance(subject, Result):
        summary = subject.summary()
        header, *rows = islice(report.table_of(summary), _MOST_ROWS + 2)
        cautions = [*verdicts(summary), *subject.warnings]
        shown = {"header": header, "rows": rows[:_MOST_ROWS], "more": len(rows) > _MOST_ROWS}
        return template.render(title=kind_of(summary), conclusion=subject.conclusion, cautions=cautions, **shown)
    if isinstance(subject, Model):
        model = plain(subject)
        seasons = [list(typesetting.season(each)) for each in model.get("seasons", ())]
        return template.render(model | {"species": report.species_of(model), "seasons": seasons})
    return template.render(landscape=plain(subject))
