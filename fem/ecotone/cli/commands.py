"""The subcommands. Each imports what it needs when it runs, so that `--help` and `check` stay quick."""

import gc
import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ecotone
from ecotone.cli.launcher import is_launched, launched_rank, require_matching_mpi
from ecotone.errors import InputError
from ecotone.output.studio import studio_for_command
from ecotone.output.text.log import printable

if TYPE_CHECKING:
    from ecotone.scenario.reading import Scenario

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

ScenarioName = Annotated[
    str, typer.Argument(help="A scenario file, or a name from `ecotone list`.", metavar="SCENARIO")
]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a parameter, or numerics.KEY.")
]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ecotone {ecotone.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Spatial ecology on patchy landscapes: does a species persist, who wins, and how fast does it spread?"""


@app.command()
def run(
    scenario: ScenarioName,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The output folder. [default: results/SCENARIO]")
    ] = None,
    changes: Changes = None,
    only: Annotated[list[str] | None, typer.Option(metavar="STUDY", help="Run this study alone.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print summary.json on standard output.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the folder's checkpoints.")] = False,
    no_plots: Annotated[bool, typer.Option("--no-plots", help="Draw no figures.")] = False,
    checkpoint_every: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="The time between checkpoints.")
    ] = 300.0,
) -> None:
    """Run a scenario's studies, on one rank or under mpirun."""
    out = out or Path("results") / (Path(scenario).name.removesuffix(".toml").strip(".") or "scenario")
    with _naming(scenario), _library_chatter_on_stderr(), ExitStack() as stack:
        with _loading_libraries():
            # Read before the solvers are imported, so that a mistake is reported at once.
            loaded, values = _read(scenario, changes or ())
            studio = stack.enter_context(studio_for_command(wanted=not (no_plots or is_launched())))
            from ecotone.scenario import running

        summary = running.run(
            loaded, out, set=values, only=only or (), resume=resume, plots=not no_plots,
            checkpoint_every=checkpoint_every, studio=studio,
        )  # fmt: skip
    gc.freeze()  # or Python would search everything for garbage as it exits
    print(printable(f"Results are in {out}; open {out / 'report.html'}."), file=sys.stderr)
    if as_json:
        sys.stdout.buffer.write(running.as_json(summary).encode())
    if not all(study["converged"] for study in summary["studies"].values()):
        raise typer.Exit(3)


@app.command()
def check(scenario: ScenarioName, changes: Changes = None) -> None:
    """Find a scenario's mistakes, and describe it, without running it."""
    from ecotone.scenario.inspection import description, inspect
    from ecotone.scenario.reading import assignments, load

    with _naming(scenario):
        loaded = load(scenario, assignments(changes or ()))
        inspection = inspect(loaded.model)
        lines = list(description(loaded, inspection))
    for note in (*inspection.notes, *loaded.unused()):
        print(printable(f"warning: {note}"), file=sys.stderr)
    print(printable("\n  ".join([f"{scenario} has no mistakes.", *lines])))


@app.command()
def mesh(
    scenario: ScenarioName,
    out: Annotated[Path | None, typer.Option(metavar="FILE.msh", help="The file. [default: SCENARIO.msh]")] = None,
    changes: Changes = None,
) -> None:
    """Write a scenario's mesh for gmsh, with its habitats and sides named."""
    require_matching_mpi()
    from mpi4py import MPI

    from ecotone.cli.export import export_mesh
    from ecotone.parallel import on_root
    from ecotone.scenario.reading import assignments, load

    out = out or Path((Path(scenario).name.removesuffix(".toml").strip(".") or "scenario") + ".msh")
    with _naming(scenario):
        contents, notes = on_root(MPI.COMM_WORLD, lambda: export_mesh(load(scenario, assignments(changes or ())), out))
    for note in notes:
        print(printable(f"warning: {note}"), file=sys.stderr)
    print(printable(f"Wrote {out}: {contents}."))


@app.command("list")
def list_scenarios() -> None:
    """List the bundled scenarios."""
    from ecotone.scenario.bundled import titles

    found = titles()
    for name, title in found.items():
        print(f"{name:{max(map(len, found))}}  {title}")


@app.command()
def new(
    name: Annotated[str, typer.Argument(metavar="NAME")],
    start_from: Annotated[
        str | None, typer.Option("--from", metavar="SCENARIO", help="The bundled scenario to copy.")
    ] = None,
) -> None:
    """Write NAME.toml, a commented scenario to edit."""
    from ecotone.scenario.bundled import create

    path = create(name, start_from)
    print(f"Wrote {path}. Edit it, then: ecotone run {path}")


@app.command()
def view(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    study: Annotated[str | None, typer.Option(metavar="STUDY", help="The study to show.")] = None,
    screenshot: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a picture, and open no window.")] = None,
) -> None:
    """Open a run's fields in pyvista, with a slider through time or along a branch."""
    from ecotone.output import viewer

    viewer.view(folder, study, screenshot)


@app.command()
def doctor(
    forms: Annotated[
        bool, typer.Option("--forms", help="Also compile the finite-element forms, for hosts with no compiler.")
    ] = False,
) -> None:
    """Check this installation, and say how to mend it. Under mpirun, check the hosts and the network."""
    from ecotone.cli.doctor import examine, examine_job
    from ecotone.cli.exchanges import start_mpi

    failed, as_job = False, False
    with suppress(ImportError, RuntimeError):  # the check of the libraries explains these
        start_mpi("FAILED   MPI:")
        from mpi4py import MPI

        as_job = MPI.COMM_WORLD.size > 1
    for line, fatal in examine_job(forms=forms) if as_job else examine(forms=forms) if launched_rank() == 0 else ():
        print(line, flush=True)
        failed |= fatal
    raise typer.Exit(int(failed))


@app.command()
def schema() -> None:
    """Print the JSON Schema of scenario files, for editors."""
    from ecotone.scenario import schema

    print(json.dumps(schema.schema(), indent=1))


def _read(scenario: str, changes: Sequence[str]) -> tuple["Scenario", Mapping[str, Any]]:
    """With the values of --set. A process that is alone reads it before MPI starts, and can then still fork."""
    if not is_launched():
        from ecotone.scenario.reading import assignments, load

        values = assignments(changes)
        return load(scenario, values), values
    require_matching_mpi()
    from mpi4py import MPI

    from ecotone.cli.exchanges import try_exchanges
    from ecotone.parallel import on_root
    from ecotone.scenario.reading import assignments, load

    if MPI.COMM_WORLD.size > 1:
        try_exchanges("error: This MPI would hang:")
    values = assignments(changes)
    return on_root(MPI.COMM_WORLD, lambda: load(scenario, values)), values


@contextmanager
def _loading_libraries() -> Iterator[None]:
    """Their objects live for ever, and searching them for garbage costs as much as a small run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _naming(scenario: str) -> Iterator[None]:
    """Mistakes with a place in the scenario get its file's name."""
    try:
        yield
    except InputError as error:
        if error.file is None and any(mistake.place for mistake in error.mistakes):
            raise InputError(error.mistakes, scenario) from None
        raise


@contextmanager
def _library_chatter_on_stderr() -> Iterator[None]:
    """PETSc's monitors write to standard output, which is kept for --json."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
