"""One page with a run's model, numbers and figures, which needs no other file and no network."""

import io
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecotone.output.data.tables import as_csv
from ecotone.output.explorers.explorer import SUFFIX
from ecotone.output.explorers.page import in_base64, scripts
from ecotone.output.figures import STACKED
from ecotone.output.storage.files import safe_name, write_atomically
from ecotone.output.text import downloads, typesetting
from ecotone.output.text.fitted import values_used
from ecotone.output.text.numbers import COUNTERS, in_full, table_of
from ecotone.output.text.privacy import without_folders
from ecotone.output.text.terminal import kind_of, verdicts
from ecotone.results.paths import Summary, entry, flattened, shown
from ecotone.results.result import own, words_of
from ecotone.results.units import unit_of, with_unit

if TYPE_CHECKING:
    import jinja2

_MAX_ROWS = 200
_MAX_LISTED = 24
_MAX_WARNINGS = 20  # of a study
_MAX_PNG_BYTES = 150_000  # beyond which a picture goes in as WebP
_MAX_WEBP_SIDE = 16_383  # pixels, which a stack of many panels can exceed


def write_report(folder: Path, summary: Summary, model: Mapping[str, Any]) -> None:
    """Write report.html, on one rank, with the figures that are in the folder by now."""
    written, model = model, without_folders(model, model)
    landscape = model.get("landscape") or {}
    figures = [
        {"name": name, "caption": figure.get("caption"), "still": still, "live": _live(charts)}
        for name, figure in (model.get("figures") or {}).items()
        for charts in [folder / "figures" / f".{safe_name(name)}{SUFFIX}"]
        if (still := _still(folder / "figures" / f"{safe_name(name)}.png"))
    ]
    asked = model.get("studies") or {}
    studies = [_study(folder, name, study, asked.get(name, {})) for name, study in summary.get("studies", {}).items()]
    explored = any(item.get("packed") for study in studies for item in study["exhibits"])
    explored |= any(figure["live"] for figure in figures)
    warnings = _said_once(summary.get("warnings") or (), studies)
    for study in studies:
        study |= without_folders({key: study[key] for key in ("verdicts", "warnings", "rows")}, written)
    units = model.get("units") or {}
    # Any study knows the units that were inferred for the parameters.
    labelled = next(
        (study for study in summary.get("studies", {}).values() if words_of(study, "units")), {"units": units}
    )
    parameters, fitted = values_used(model, summary.get("studies", {}))
    page = template(__package__, "report.html.jinja").render(
        typeset(model),
        title=summary.get("title") or model.get("title") or "Ecotone report",
        description=model.get("description"),
        warnings=without_folders(warnings, written),
        parameters=parameters,
        fitted=fitted,
        landscape=landscape,
        areas=entry(summary, "landscape.area") or {},
        extent=_extent(landscape.get("kind"), labelled.get("units") or {}),
        picture=_still(folder / "landscape.png"),
        table_download=_table_download,
        figures=figures,
        studies=studies,
        scripts=scripts() if explored else None,
        units=units,
        parameter_units={name: unit_of(labelled, f"parameters.{name}") for name in model.get("parameters") or ()},
        run=list(flattened(summary.get("run") or {})),
    )
    write_atomically(folder / "report.html", page)


def prepare_report() -> None:
    """Do now what any report with figures needs, as while those are being drawn."""
    template(__package__, "report.html.jinja")
    scripts()


@cache
def template(package: str, name: str) -> "jinja2.Template":
    """One that lies in the package. It escapes all that is not typeset."""
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(package, ""), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    pages.filters.update(shown=shown, in_full=in_full, inline=inline, by_habitat=typesetting.value_by_habitat, zip=zip)
    return pages.get_template(name)


def typeset(model: Mapping[str, Any]) -> dict[str, Any]:
    """Its `species`, each with its `name`, `equations` and `conditions`; and the rows of its other sections."""
    landscape = model.get("landscape") or {}
    on_network = landscape.get("kind") == "network"
    has_boundary = not (on_network or landscape.get("kind") == "periodic" or landscape.get("periodic"))
    species = [
        {
            "name": name,
            "equations": list(typesetting.equations(name, entries, on_network, "shift" in landscape)),
            "conditions": list(typesetting.conditions(name, entries, has_boundary)),
        }
        for name, entries in (model.get("species") or {}).items()
    ]
    return {
        "species": species,
        "seasons": [list(typesetting.season(each)) for each in model.get("seasons") or ()],
        "kernels": [typesetting.kernel(name, each) for name, each in (model.get("kernels") or {}).items()],
        "random": [typesetting.random_parameter(name, each) for name, each in (model.get("random") or {}).items()],
        "events": [row for each in model.get("events") or () for row in typesetting.event(each, inline)],
    }


def _extent(kind: str | None, units: Mapping[str, Any]) -> str:
    if kind in ("network", "river"):
        return "Size"
    if kind in ("line", "periodic") or units.get("dimension") == 1:
        return with_unit("Length", units.get("length", ""))
    return with_unit("Area", f"{units['length']}²" if "length" in units else "")


def _study(folder: Path, name: str, summary: Summary, options: Mapping[str, Any]) -> dict[str, Any]:
    folder = folder / safe_name(name)
    header, *rows = table_of(summary)
    table, prefix = folder / ("sweep.csv" if "sweep" in summary else "results.csv"), f"{folder.name}-"
    files = sorted((path for path in folder.glob("*") if path.is_file()), key=_reading_order)
    of_points = [warning for point in summary.get("sweep", ()) for warning in point.get("warnings") or ()]
    warnings = summary.get("warnings") or of_points  # A sweep's own sum up those of its points.
    data = [path for path in files if path.suffix not in (".png", ".pdf") and path.name[0] != "." and path != table]
    held = downloads.of_other_files(data, prefix)
    return {
        "name": name,
        "title": options.get("title"),
        "conclusion": words_of(summary, "conclusion"),
        "counters": list(flattened(own(summary, COUNTERS) or {})),
        "kind": kind_of(summary),
        "options": {key: value for key, value in options.items() if key not in ("kind", "title", "reduction")},
        "verdicts": list(verdicts(summary)),
        "warnings": list(dict.fromkeys(warnings)),
        "equations": own(summary, "equations"),
        "header": header,
        "rows": rows[:_MAX_ROWS],
        "left_out": max(len(rows) - _MAX_ROWS, 0),
        "exhibits": [_live(path) or _still(path, prefix) for path in files if path.suffix in (".png", SUFFIX)],
        "table": downloads.of_file(table, "CSV", prefix),
        "downloads": held,
        "folder": folder.name,
        "files": [path.name for path in data if path.name not in {each.label for each in held}][:40],
    }


def _reading_order(path: Path) -> tuple[str, bool, bool, str]:
    """Plots of the numbers come before pictures of fields, and each reduced model's before the full model's."""
    stem = path.stem.lstrip(".")
    name = (
        ""
        if stem.startswith(("series", "results", "sweep", "branch", "regimes", "course"))
        else stem.removeprefix("full-")
    )
    return name.removesuffix("-space-time"), stem.startswith("full-"), path.suffix == SUFFIX, stem


def _said_once(of_the_run: Iterable[str], studies: Sequence[dict[str, Any]]) -> list[str]:
    """The warnings for the top of the page: the run's, and those that studies share. Takes them from the studies."""
    general, owners = list(of_the_run), defaultdict(list)
    for study in studies:
        for warning in (each for each in study["warnings"] if each not in general):
            owners[warning].append(study["name"])
    for study in studies:
        study["warnings"] = [each for each in study["warnings"] if len(owners.get(each, ())) == 1][:_MAX_WARNINGS]
    shared = [f"{', '.join(names)}: {warning}" for warning, names in owners.items() if len(names) > 1]
    return [*general, *shared[:_MAX_WARNINGS]]


def _live(path: Path) -> dict[str, Any] | None:
    return {"packed": in_base64(path.read_bytes())} if path.suffix == SUFFIX and path.is_file() else None


def _still(path: Path, prefix: str = "") -> dict[str, Any] | None:
    """`prefix` goes before the name of its PDF."""
    if not path.is_file():
        return None
    stacked = path.with_name(f".{path.stem}{STACKED}")
    return {
        "name": path.stem,
        "image": _embedded(path),
        "stacked": _embedded(stacked) if stacked.is_file() else None,
        "pdf": downloads.of_file(path.with_suffix(".pdf"), "PDF", prefix),
    }


def _table_download(stem: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> downloads.Download:
    """For a table that is in no file of the folder."""
    cells = ([inline(cell) if isinstance(cell, Mapping | list) else cell for cell in row] for row in rows)
    return downloads.download_of("CSV", f"{stem}.csv", as_csv(header, cells))


def inline(value: Any) -> str:
    """A value much as the scenario writes it."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        more = f", ... {len(value) - _MAX_LISTED} more" if len(value) > _MAX_LISTED else ""
        return f"[{', '.join(map(inline, value[:_MAX_LISTED]))}{more}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _embedded(path: Path) -> str:
    if path.stat().st_size <= _MAX_PNG_BYTES:
        return f"data:image/png;base64,{in_base64(path.read_bytes())}"
    from PIL import Image

    with Image.open(path) as picture:
        picture.thumbnail((_MAX_WEBP_SIDE, _MAX_WEBP_SIDE))
        picture.convert("RGB").save(data := io.BytesIO(), "WEBP", quality=88, method=1)
    return f"data:image/webp;base64,{in_base64(data.getvalue())}"
