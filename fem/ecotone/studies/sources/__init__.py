"""Which places send out more individuals than they take in (Pulliam 1988), and what would be lost with each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ecotone.errors import REFUSED, Mistake
from ecotone.model.landscapes.regions import Patches, Polygons, Region, Regions, regions_from, regions_mistakes
from ecotone.model.model import Model
from ecotone.model.questions.figures import Curve, Panel
from ecotone.model.questions.study import Study
from ecotone.results.panels import ZERO, Plot, Quantity, paths_in
from ecotone.results.paths import Row, Summary, error_of, rows_of
from ecotone.results.result import FieldKey, Key, Result, table
from ecotone.results.wording import Wording
from ecotone.studies.common import new_habitat_mistakes, rivals_mistakes, study_function

COLUMNS = ("total", "export", "loss")
_MOST_PRINTED, _MOST_NAMED = 5, 12


class SourcesResult(Result, kind="sources"):
    """All are of the one `species`, in the long run, and on average over any cycle.

    whole: its total over the landscape. road_deaths: those that die on the landscape's barriers in unit time.
    total, export: by region, its total, and its net outflow in unit time, which is positive for a source.
    loss: by region, the fall in the `whole` if that alone became the habitat `become`.
    regions: the `name` and `area` of each, and the `x` and `y` of a point in it.
    """

    figure_title = "Sources and sinks"
    field_keys: ClassVar = {"production": FieldKey(scale="signed")}
    species = Key[str](dimensions=None)
    whole = Key[float]("whole total")
    road_deaths = Key[float]("deaths on roads")
    total = Key[Mapping[str, float]](dimensions=("region",))
    export = Key[Mapping[str, float]]("export of {}", ("region",))
    loss = Key[Mapping[str, float]]("loss with {}", ("region",))
    regions = table(swept=False)

    measures: ClassVar = {
        **dict.fromkeys(("whole", "total", "loss"), "density*extent"),
        **dict.fromkeys(("export", "road_deaths"), "density*extent/time"),
        "regions.area": "extent",
        "fields.density": "density",
        "fields.production": "density/time",
        "fields.flow": "density*length/time",
    }

    @classmethod
    def lines(cls, summary: Summary, headlines: Mapping[str, str]) -> list[str]:
        """Of many regions, the first few."""
        lines = [line for path, line in headlines.items() if path.partition(".")[0] not in COLUMNS]
        for key in ("export", "loss"):
            lines += [headlines[f"{key}.{name}"] for name in _ranked(summary, key)[:_MOST_PRINTED]]
        return lines

    @classmethod
    def tables(cls, summary: Summary) -> Iterator[tuple[str, list[Row]]]:
        if "regions" in summary:
            yield "regions", rows_of(_columns(summary))

    @classmethod
    def figure(cls, plot: Plot) -> tuple[str, list[Panel]]:
        labels = {key: label for key, label in (("export", "net outflow"), ("loss", "loss")) if key in plot.summary}
        if len(plot.summary["total"]) <= _MOST_NAMED:
            return "results", [plot.dots(key, label, x_label="region") for key, label in labels.items()]
        points = {key: Curve(study="", x="total", y=key, style="points") for key in labels}
        return "results", [
            Panel(curves=(points[key], ZERO), x_label="the region's total", y_label=label)
            for key, label in labels.items()
        ]

    @classmethod
    def quantities(cls, point: Summary) -> list[Quantity]:
        found = [Quantity("whole total", {"": "whole"})]
        for key in (key for key in ("export", "loss") if key in point):
            paths = paths_in(point, key)
            found.append(Quantity(key, {name: paths[name] for name in _ranked(point, key)[:_MOST_PRINTED]}, True))
        return found


def _columns(summary: Summary) -> dict[str, Sequence[object]]:
    """A row for each region, with its errors, and with any changes."""
    found, names = dict(summary["regions"]), summary["regions"]["name"]
    for start, tree in (("", summary), ("change.", summary.get("change") or {})):
        for key in (key for key in COLUMNS if key in tree):
            label = f"{start}{key}".replace(".", "_")
            errors = error_of(summary, start + key) or {}
            found[label], found[f"{label}_error"] = ([each.get(name) for name in names] for each in (tree[key], errors))
    return found


def _ranked(summary: Summary, key: str) -> list[str]:
    """The regions, the largest value first."""
    values = summary.get(key) or {}
    return sorted(values, key=lambda name: -values[name])


@dataclass(frozen=True, kw_only=True)
class Sources(Study[SourcesResult]):
    """Where a species is born and where it dies in the long run, region by region.

    species: the one to ask about; by default the only one. The others are there too.
    regions: a list of them, a table of named ones, the polygons of a file, or the patches of a habitat. They may
        touch and overlap. By default, the habitats; on a network, its patches.
    become: a habitat, for the `loss` if a region became that.
    """

    kind = "sources"
    enough_on_rasters = 0.05
    no_kernels = 'a reaction then holds arrivals from afar beside births. Use "sensitivity", or `versus`'
    species: str | None = None
    regions: Sequence[Region] | Patches | Polygons | Mapping[str, Region] | None = None
    become: str | None = None

    species_keys = ("species",)

    def regions_among(self, names: Sequence[str]) -> Regions:
        """`names` are the default ones."""
        return regions_from("regions", names if self.regions is None else self.regions)

    def absent(self, model: Model) -> tuple[str, ...]:
        return ()

    def new_habitats(self) -> tuple[str, ...]:
        return () if self.become in (None, REFUSED) else (str(self.become),)

    def settled_species(self, model: Model) -> int:
        return len(model.species)

    def conclude(self, model: Model, say: Wording) -> str:
        name, ranked = say["species"], _ranked(say.summary, "export")
        if not say["whole"] > 0:
            return f"The {name} population dies out, so no place is a source."
        clear = [each for each in ranked if not say.is_zero(f"export.{each}")]
        exporters = [each for each in clear if say["export"][each] > 0]
        counts = _counted(len(exporters), "source"), _counted(len(clear) - len(exporters), "sink")
        text = f"In the long run the total of {name} is {say.total('whole', name)}. "
        text += f"Among {_counted(len(ranked), 'region')} there {'is' if len(exporters) == 1 else 'are'} "
        text += " and ".join(counts) + "."
        if exporters:
            text += f" The greatest net outflow is {say(f'export.{exporters[0]}')}, from {_placed(say, exporters[0])}."
        if say["road_deaths"]:
            text += f" Roads kill {say('road_deaths')}."
        if self.become is None:
            return text
        worst = _ranked(say.summary, "loss")[0]
        if say["loss"][worst] <= 0 or say.is_zero(f"loss.{worst}"):
            return f"{text} No region's turning to {self.become} would clearly lower the total."
        share = f"{100 * say['loss'][worst] / say['whole']:.2g}".replace("1e+02", "100")
        lost = say.total(f"loss.{worst}", name)
        return f"{text} Most would be lost if {_placed(say, worst)} became {self.become}: {lost}, or {share}%."

    def mistakes(self) -> Iterator[Mistake]:
        yield from super().mistakes()
        if self.reduction is not None:
            yield Mistake(("reduction",), "does not apply: a reduced model has no regions. Remove it.")
        named: Any = self.regions_among(())
        if isinstance(self.regions, tuple | Mapping) and not 0 < len(self.regions) == len(named):
            yield Mistake(("regions",), "must list at least one region, and each of them once.")

    def mistakes_in(self, model: Model) -> Iterator[Mistake]:
        yield from rivals_mistakes(model, "species", (self.species,) if self.species else None, 1)
        yield from regions_mistakes("regions", self.regions_among(()), model.landscape)
        if model.landscape.open_ends:
            yield Mistake((), "needs totals, and a patch without end has none. Give each patch a length.")
        if self.become and model.landscape.meshed_as == "river" and isinstance(self.regions, Patches):
            yield Mistake(("become",), "cannot change one patch of a river. Make it a habitat, and list that.")

    def mistakes_in_numbers(self, model: Model) -> Iterator[Mistake]:
        for habitat in self.new_habitats():
            yield from new_habitat_mistakes(model, "become", habitat)


def _counted(count: int, what: str) -> str:
    return f"{count or 'no'} {what}" + "s" * (count != 1)


def _placed(say: Wording, name: str) -> str:
    """A patch that has only a number is told by a point in it."""
    regions = say["regions"]
    row = regions["name"].index(name)
    point = [f"{regions[axis][row]:.7g}" for axis in "xy" if axis in regions]
    return f"{name} (at {', '.join(point)})" if point and name.rpartition("_")[2].isdigit() else name


sources = study_function(Sources)
