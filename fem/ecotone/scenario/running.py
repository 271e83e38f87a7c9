"""Runs a scenario's studies into an output folder."""

import json
import os
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import tomli_w

from ecotone.analysis.run import Baseline, run_study
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.elements.space import Layout, Space
from ecotone.discretize.on_elements import as_ribbons, fields_on
from ecotone.errors import ComputationError, EcotoneError, InputError, Mistake
from ecotone.hosts import join, require_shared_folder
from ecotone.meshing.build import mesher
from ecotone.meshing.core.areas import outlines
from ecotone.meshing.core.cells import without_unused
from ecotone.model.model import Model
from ecotone.output.data.backdrop import landscape_backdrop
from ecotone.output.data.timeline import Timeline, timeline_of
from ecotone.output.figures.landscape import write_habitats
from ecotone.output.storage.checkpoints import Checkpoints
from ecotone.output.storage.files import safe_name, write_atomically
from ecotone.output.storage.folder import CHECKPOINT, SCENARIO, SUMMARY, Folder
from ecotone.output.studio import Studio
from ecotone.output.study import write_study
from ecotone.output.text.log import Log
from ecotone.output.text.terminal import describe
from ecotone.parallel import Comm, on_root
from ecotone.results.fields import Fields, FieldUnits
from ecotone.results.result import Result
from ecotone.scenario.fingerprints import fingerprint, sidecar_fingerprint
from ecotone.scenario.inspection import Inspection, inspect, inspect_others, memory_needs
from ecotone.scenario.reading import Scenario, chosen_studies, load, with_changes
from ecotone.scenario.supervision import SECONDS_TO_SAVE, SECONDS_TO_STOP, Requests, Supervisor, listening
from ecotone.scenario.versions import versions
from ecotone.trees import Tree

FORMAT = 1
CHECKPOINT_EVERY = 300.0
_LANDSCAPE_CELLS = 400_000  # of a raster, in its picture
_SOON_REDONE = 10.0  # seconds; a study that took longer is finished, figures and all, before the next begins


def run(
    scenario: Scenario | str | Path,
    out: str | Path,
    *,
    set: Mapping[str, Any] | None = None,
    only: Iterable[str] = (),
    resume: bool = False,
    plots: bool = True,
    checkpoint_every: float = CHECKPOINT_EVERY,
    quiet: bool = False,
    comm: Comm | None = None,
    studio: Studio | None = None,
) -> Tree:
    """Do what `ecotone run` does, and return the content of summary.json. Collective.

    studio: the command's processes for drawing. Without one, figures are drawn in this process.
    """
    comm = comm or MPI.COMM_WORLD
    if isinstance(scenario, Scenario):
        loaded = with_changes(scenario, set or {})
    elif isinstance(scenario, str | os.PathLike):
        loaded = on_root(comm, lambda: load(scenario, set))
    else:
        raise InputError(
            f"`run` needs a Scenario, a file or a bundled name, not a {type(scenario).__name__}. "
            "To ask a model one question, call a study, such as `simulate(model, until=10)`."
        )
    log = Log(comm.rank == 0 and not quiet)
    job = _Run(comm, loaded, chosen_studies(loaded, only), Path(out), plots, log, studio or Studio())
    for name in job.names:
        study = loaded.studies[name]
        fitted = getattr(loaded.studies.get(study.using or ""), "unknowns", ())
        for parameter in {*study.set, *study.sweep, *fitted, getattr(study, "parameter", None)} & {*(set or ())}:
            job.warn(f"--set {parameter} does not reach the study {name}, which chooses {parameter} itself.")
    try:
        with listening(comm.rank == 0) as requests:
            return job.complete(resume, requests, checkpoint_every)
    finally:
        job.log.clear()
        if job.folder:
            job.folder.close()


class _Run:
    def __init__(
        self, comm: Comm, scenario: Scenario, names: list[str], out: Path, plots: bool, log: Log, studio: Studio
    ) -> None:
        self.comm, self.scenario, self.names, self.out, self.plots, self.log = comm, scenario, names, out, plots, log
        self.studio = studio
        self.folder: Folder | None = None
        self._baselines: dict[str, Result] = {}
        self._being_drawn: dict[str, Checkpoints] = {}
        self._said: set[str] = set()  # the warnings of earlier studies
        self.inspection = Inspection({})
        self.discretiser = Discretiser()
        self.summary: Tree = {"format": FORMAT, "title": scenario.title, "studies": {}, "warnings": []}
        self.summary["run"] = {"versions": versions(), "ranks": comm.size, "seconds": 0.0, "complete": False}

    def warn(self, message: str) -> None:
        self.summary["warnings"].append(message)
        self.log.say(f"warning: {message}")

    def complete(self, resume: bool, requests: Requests, interval: float) -> Tree:
        join(self.comm, self.scenario.model, *map(self.scenario.study, self.names))
        self.summary["run"]["mesher"] = on_root(self.comm, lambda: mesher(self.scenario.model.geometry))
        start = time.perf_counter()
        areas, notes = on_root(self.comm, self._inspect)
        self.summary["run"]["seconds"] = time.perf_counter() - start
        self.summary["landscape"] = {"area": areas}
        on_root(self.comm, self._claim)
        require_shared_folder(self.comm, self.out)
        self.summary["studies"] = on_root(self.comm, lambda: self._open(resume))
        for note in notes:
            self.warn(note)
        try:
            for name in self.names:
                if name in self.summary["studies"]:
                    self.log.say(f"{name}: finished in an earlier run")
                else:
                    checkpoints = Checkpoints(self.out / CHECKPOINT / safe_name(name))
                    self._study(name, Supervisor(self.comm, name, self.log, checkpoints, requests, interval))
        except EcotoneError:
            if self.studio.is_busy:
                with suppress(EcotoneError):  # the first error is the one to report
                    self._finish_studies()
            raise
        requests.allow(SECONDS_TO_SAVE if self.studio.is_busy else SECONDS_TO_STOP)
        self.summary["run"]["complete"] = True
        on_root(self.comm, self._write_summary)
        on_root(self.comm, self._present)
        return on_root(self.comm, lambda: self.summary)

    def _inspect(self) -> tuple[dict[str, float], tuple[str, ...]]:
        self.inspection = inspect(self.scenario.model)
        inspect_others(self.scenario, self.names)
        memory_needs(self.scenario, self.names, self.inspection)
        return self.inspection.areas, (*self.inspection.notes, *self.scenario.unused())

    def _claim(self) -> None:
        self.folder = Folder(self.out)

    def _open(self, resume: bool) -> Tree:
        assert self.folder is not None
        # Finished studies stay in the summary even if they are not chosen now, so they must be unchanged too.
        kept = [name for name in self.scenario.studies if resume and self.folder.has_finished(name)]
        studies = {name: fingerprint(self.scenario.study(name)) for name in (*self.names, *kept)}
        fingerprints = {"": fingerprint(self.scenario.model), **studies}
        sidecars = sidecar_fingerprint(self.scenario.model)
        if resume and self.folder.ledger["format"] == 1:
            self._drop_unprojected_states()
        earlier, notice = self.folder.begin(map(safe_name, self.names), fingerprints, sidecars, resume)
        if notice:
            self.log.say(notice)
        write_atomically(self.out / SCENARIO, tomli_w.dumps(self.scenario.as_run()))
        if earlier.studies:
            self.summary["run"]["seconds"] = earlier.seconds
        return earlier.studies

    def _drop_unprojected_states(self) -> None:
        """Runs of format 1 meshed stretched polygons as they were, and their triangles are not today's."""
        mesh = self.inspection.coarse_mesh
        if mesh is None or mesh.georeference is None or mesh.shape != "triangle":
            return
        from ecotone.meshing.maps.coordinates import is_aligned

        for name in self.scenario.studies if is_aligned(mesh.georeference.crs) else ():
            if (state := Checkpoints(self.out / CHECKPOINT / safe_name(name)).state).exists():
                state.rename(state.with_name("unprojected.bin"))
                self.log.say(f"{name}: starting again, since its checkpoint has the map's lengths uncorrected")

    def _study(self, name: str, supervisor: Supervisor) -> None:
        study = self.scenario.study(name)
        study.computation()  # since `seconds` leaves out imports
        start = time.perf_counter()
        self.log.say(f"{name}: {study.kind}{', swept' if study.sweep else ''}")
        try:
            fit = self.summary["studies"][study.using] if study.using else None
            model, baseline = self.scenario.model, self._baseline(study.versus) if study.versus else None
            result = run_study(model, study, self.comm, supervisor, self.discretiser, fit, baseline)
        except (ComputationError, InputError) as error:
            self._keep_failure(name, study.kind, error, supervisor.partial)
            if isinstance(error, InputError):
                raise InputError(_placed(mistake, name) for mistake in error.mistakes) from None
            raise ComputationError(f"{name}: {error}") from None
        supervisor.requests.allow(SECONDS_TO_SAVE)
        seconds = time.perf_counter() - start
        self.summary["run"]["seconds"] += seconds
        self.summary["studies"][name] = result.summary()
        if any(each.versus == name for each in self.scenario.studies.values()):
            self._baselines[name] = result
        on_root(self.comm, self._write_summary)
        self.log.say(describe(name, result.summary()))
        for warning in result.warnings:
            if warning not in (*self.summary["warnings"], *self._said):
                self._said.add(warning)
                self.log.say(f"warning: {name}: {warning}")
        write_study(self.out, name, result, title=study.title, plots=self.plots, comm=self.comm, studio=self.studio)
        self._being_drawn[name] = supervisor.checkpoints
        if not self.studio.is_busy or seconds > _SOON_REDONE:
            on_root(self.comm, self._finish_studies)

    def _baseline(self, name: str) -> Baseline:
        """One that an earlier run finished is solved again, since its summary has neither its fields nor its check."""
        study = self.scenario.study(name)
        fit = self.summary["studies"][study.using] if study.using else None
        return Baseline(self.scenario.model, study, fit, self._baselines.get(name))

    def _finish_studies(self) -> None:
        """A resumed run passes over a finished study, so one counts as finished only once it has its figures."""
        assert self.folder is not None
        if self.studio.is_busy:
            self.studio.finish()
        for name, checkpoints in self._being_drawn.items():
            self.folder.finish_study(name)
            checkpoints.discard()
        self._being_drawn = {}

    def _keep_failure(self, name: str, kind: str, error: EcotoneError, partial: Tree | None) -> None:
        """The frames before a failure go in as `partial`, so that they cannot be taken for the answer."""
        entry = {"kind": kind, "converged": False, "failed": str(error)}
        self.summary["studies"][name] = entry | ({"partial": partial} if partial else {})
        on_root(self.comm, self._write_summary)
        if partial := on_root(self.comm, lambda: partial):
            write_study(self.out, name, Result(kind, partial, converged=False), title=None, plots=False, comm=self.comm)

    def _write_summary(self) -> None:
        write_atomically(self.out / SUMMARY, as_json(self.summary))

    def _present(self) -> None:
        """The landscape's picture, the scenario's own figures, and the report."""
        from ecotone.output.text.report import prepare_report, write_report

        if self.plots and (habitats := habitats_of_landscape(self.scenario.model, self.inspection)):
            backdrop = landscape_backdrop(self.scenario.model, habitats)
            write_habitats(self.out, "landscape", habitats, backdrop, studio=self.studio)
        mistakes = self._draw_own_figures() if self.plots else []
        if self.studio.is_busy:
            prepare_report()
        self._finish_studies()
        write_report(self.out, self.summary, self.scenario.as_run())
        if mistakes:
            raise InputError(
                [*mistakes, Mistake((), "The results are kept: mend the figures, and draw them with --resume.")]
            )

    def _draw_own_figures(self) -> list[Mistake]:
        """In this process, since they may have mistakes to report."""
        mistakes: list[Mistake] = []
        for name, figure in self.scenario.figures.items():
            if all(study in self.summary["studies"] for _, study in figure.study_names()):
                from ecotone.output.figures.composite import draw_figure

                evaluated = figure.evaluated(self.scenario.scope.number)
                timelines = {study: self._timeline(study) for study in {study for _, study in figure.study_names()}}
                try:
                    draw_figure(self.out, name, evaluated, self.summary["studies"], timelines)
                except InputError as error:
                    mistakes += error.mistakes
        return mistakes

    def _timeline(self, name: str) -> Timeline:
        study = self.scenario.study(name)
        return timeline_of(self.scenario.model, study, self.summary["studies"].get(study.using))


def habitats_of_landscape(model: Model, inspection: Inspection) -> Fields | None:
    """The habitats to draw; None for a network."""
    survey, mesh = inspection.survey, inspection.coarse_mesh
    if survey and survey.raster:
        from ecotone.results.cell_fields import habitats_of

        fields = habitats_of(survey.raster, _LANDSCAPE_CELLS)
    elif mesh is None:
        return None
    elif mesh.channels:
        space = Space(Layout(MPI.COMM_SELF, mesh, 1, False), mesh)
        fields = as_ribbons(space, fields_on(space, "habitat", {}))
    else:
        shapes = *without_unused(mesh.points, outlines(mesh)), mesh.habitat, mesh.habitats
        fields = Fields(MPI.COMM_SELF, "habitat", *shapes, {}, georeference=mesh.georeference)
    return replace(fields, units=FieldUnits(model.units.length or ""))


def as_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(summary, indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def _placed(mistake: Mistake, study: str) -> Mistake:
    """A place is the study's unless it lies in one of the file's own tables. Some studies have a key `species` too."""
    tables = {"numerics", *(each.name for each in fields(Model))}
    in_model = bool(mistake.place) and mistake.place[0] in tables and mistake.place != ("species",)
    return mistake if in_model else mistake.within("studies", study)
