"""A scenario: a model, the studies to run on it, and figures to draw from them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ecotone.studies  # noqa: F401 (declares the kinds of study)
from ecotone.errors import InputError, Mistake, suggest
from ecotone.model.checks import evaluation_mistakes, unknown_name
from ecotone.model.landscapes.changes import with_keys
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.model import Model, species_mistakes
from ecotone.model.questions.checks import study_mistakes
from ecotone.model.questions.figures import Figure
from ecotone.model.questions.study import Numerics, Study
from ecotone.model.questions.usage import unused_parameters
from ecotone.model.questions.using import initial_mistakes, using_mistakes, versus_mistakes
from ecotone.model.records import EMPTY, INVALID, Reader, Table, hints, plain
from ecotone.model.units import Units
from ecotone.results.result import result_keys
from ecotone.scenario.bundled import find
from ecotone.scenario.text import parse_toml, read_toml
from ecotone.trees import Tree

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Scenario(Model):
    """A scenario is a model, so any study function takes it. Its `numerics` apply to its own studies."""

    format: int = FORMAT
    title: str | None = None
    description: str | None = None
    numerics: Numerics = Numerics()  # noqa: RUF009 (frozen)
    studies: Mapping[str, Study] = EMPTY
    figures: Mapping[str, Figure] = EMPTY

    @property
    def model(self) -> Model:
        """The model alone."""
        model = object.__new__(Model)
        vars(model).update({name: getattr(self, name) for name in hints(Model)}, **self.plans)
        return model

    def other_landscapes(self) -> Iterator[Landscape]:
        yield from super().other_landscapes()
        for study in (each for each in self.studies.values() if isinstance(each, Study) and each.landscape):
            with suppress(InputError):
                yield with_keys(self.landscape, study.landscape)

    def with_planned(self, habitats: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """Its studies' new habitats need no listing."""
        new = (name for study in self.studies.values() if isinstance(study, Study) for name in study.new_habitats())
        return super().with_planned(None if habitats is None else (*habitats, *new))

    def study(self, name: str) -> Study:
        """With its own numerics added to the scenario's."""
        study = self.studies[name]
        return study.changed(numerics=self.numerics.changed(**study.numerics.given()))

    def unused(self) -> list[str]:
        """Warnings of parameters that nothing uses."""
        return unused_parameters(self, [*map(self.study, self.studies), *self.figures.values()])

    def as_run(self) -> Tree:
        """The plain data of a file that runs the same from any folder."""
        scenario = self
        if any(self.study(name).numerics != self.numerics for name in self.studies):
            # Defaults are not written, so a study that sets one must not find the scenario's value in its place.
            studies = Table({name: self.study(name) for name in self.studies})
            scenario = self.changed(numerics=Numerics(), studies=studies)
        return {"format": FORMAT, **plain(scenario)}

    def mistakes(self) -> Iterator[Mistake]:
        yield from (own := list(super().mistakes()))
        sound = not own and not self.has_refused_species
        for number, (name, study) in enumerate(self.studies.items()):
            if isinstance(study, Study):
                earlier = dict(list(self.studies.items())[:number])
                for mistake in (
                    *using_mistakes(study, earlier),
                    *versus_mistakes(study, earlier),
                    *initial_mistakes(self.model, study),
                ):
                    yield mistake.within("studies", name)
                for mistake in study_mistakes(self.model, self.study(name), result_keys(study.kind), sound):
                    shared = mistake.place[:1] == ("numerics",) and not {*mistake.place[1:2]} & {
                        *study.numerics.given()
                    }
                    yield mistake if shared else mistake.within("studies", name)
        derived = (name for study in self.studies.values() if isinstance(study, Study) for name in study.derived)
        named = [*self.parameters, *self.scope.definitions, *derived]
        for name in self.units.of if isinstance(self.units, Units) else ():
            yield from unknown_name(("units", "of", name), name.split(".")[0], named, "a parameter or a derived result")
        for name, figure in self.figures.items():
            if isinstance(figure, Figure):
                for place, study_name in figure.study_names():
                    yield from unknown_name(("figures", name, *place), study_name, self.studies, "a study")
                if not own:
                    yield from evaluation_mistakes(("figures", name), figure, self.scope)


def load(scenario: str | Path, set: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file, or a bundled scenario by name, with other parameter values if `set` gives any.

    Raises InputError with every mistake that it finds.
    """
    path = find(scenario)
    try:
        return from_data(read_toml(path), path.absolute().parent.resolve(), set or {})
    except InputError as error:
        raise InputError(error.mistakes, str(path)) from None


def from_data(data: Tree, folder: Path, changes: Mapping[str, Any] = EMPTY) -> Scenario:
    if isinstance(version := data.get("format"), int) and version > FORMAT:
        raise InputError.at(("format",), f"is {version}, but this Ecotone reads up to {FORMAT}. Upgrade Ecotone.")
    numerics = {
        name.removeprefix("numerics."): value for name, value in changes.items() if name.startswith("numerics.")
    }
    reader = Reader(folder=folder)
    scenario = reader.read(Scenario, _with_numerics(data, numerics), ())
    if scenario is INVALID:
        reader.add(_readable_parts(data, folder))
    reader.finish()
    if not (parameters := {name: value for name, value in changes.items() if not name.startswith("numerics.")}):
        return scenario
    try:
        scenario = scenario.with_parameters(parameters)
        reader.add(scenario.mistakes())
        reader.finish()
        return scenario
    except InputError as error:
        raise InputError(
            Mistake(m.place or ("--set",), m.message + (" (after --set)" if m.place else "")) for m in error.mistakes
        ) from None


def with_changes(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """A scenario that is already read, with the same changes as `load` takes."""
    return from_data(scenario.as_run(), Path.cwd(), changes) if changes else scenario


def _with_numerics(data: Tree, changes: Mapping[str, Any]) -> Tree:
    """Changes from the command line override both the scenario's numerics and each study's own."""
    shared, studies = data.get("numerics", {}), data.get("studies", {})
    if not changes or not isinstance(shared, dict) or not isinstance(studies, dict):
        return data
    # A single PETSc option must not take the place of those that the study would have inherited.
    inherited = {"petsc": shared["petsc"]} if "petsc" in shared else {}
    own = {
        name: study | {"numerics": _overlaid(inherited, study["numerics"], changes)}
        for name, study in studies.items()
        if isinstance(study, dict) and isinstance(study.get("numerics"), dict)
    }
    return data | {"numerics": _overlaid(shared, changes), "studies": studies | own}


def _overlaid(*layers: Mapping[str, Any]) -> Tree:
    """Later numerics over earlier ones. A key such as `petsc.ksp_type` changes one option and keeps the rest."""
    result: Tree = {}
    for layer in layers:
        for key, value in layer.items():
            if key.startswith("petsc.") and isinstance(options := result.get("petsc", {}), dict):
                result["petsc"] = options | {key.removeprefix("petsc."): value}
            else:
                result[key] = value
    return result


def _readable_parts(data: Tree, folder: Path) -> Iterable[Mistake]:
    """If the landscape is unreadable, the species can still be checked, against a landscape of unknown habitats."""
    quiet, kernels = Reader(folder=folder), data.get("kernels")
    species, parameters = (
        quiet.read(hints(Model)[key], data.get(key, {}), (key,)) for key in ("species", "parameters")
    )
    if species is INVALID or parameters is INVALID:
        return ()
    return species_mistakes(Table(species), Table(parameters), kernels if isinstance(kernels, dict) else ())


def assignments(texts: Iterable[str]) -> Tree:
    """From the command line's NAME=VALUE: a TOML value, or else an expression."""
    changes = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"--set {text!r} must be NAME=VALUE, as in --set width=0.2.")
        try:
            changes[name] = parse_toml(f"value = {value}")["value"]
        except InputError:
            changes[name] = value
    return changes


def chosen_studies(scenario: Scenario, only: Iterable[str]) -> list[str]:
    only = list(only)
    for name in only:
        if name not in scenario.studies:
            raise InputError(f"--only {name!r} is not a study. {suggest(name, scenario.studies)}")
    if not scenario.studies:
        raise InputError.at(("studies",), 'is missing; add a table such as [studies.run] with kind = "simulate".')
    for name, study in reversed(list(scenario.studies.items())):
        only += filter(None, (study.using, study.versus)) if name in only else []
    return [name for name in scenario.studies if not only or name in only]
