"""Results, models and landscapes as HTML. Showing one computes nothing and reads no file."""

from itertools import islice

from ecotone.model.model import Model
from ecotone.model.records import plain
from ecotone.notebook.subjects import Subject
from ecotone.output.text import report
from ecotone.output.text.numbers import table_of
from ecotone.output.text.terminal import kind_of, verdicts
from ecotone.results.result import Result

_MOST_ROWS = 12


def html(subject: Subject) -> str:
    template = report.template(__package__, "displays.html.jinja")
    if isinstance(subject, Result):
        summary = subject.summary()
        header, *rows = islice(table_of(summary), _MOST_ROWS + 2)
        cautions = [*verdicts(summary), *subject.warnings]
        shown = {"header": header, "rows": rows[:_MOST_ROWS], "more": len(rows) > _MOST_ROWS}
        return template.render(title=kind_of(summary), conclusion=subject.conclusion, cautions=cautions, **shown)
    if isinstance(subject, Model):
        model = plain(subject)
        return template.render(model | report.typeset(model))
    return template.render(landscape=plain(subject))
