"""The `overlap` command. Each command imports what it needs when run, so that --help is quick."""

import gc
import io
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from overlap import __version__
from overlap.core.errors import InputError, collected

app = typer.Typer(
    help="How much prey a marine predator can reach, and what it will eat.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
Study = Annotated[Path, typer.Argument(help="A study file (TOML).")]


def _command(function: Callable[..., str]) -> None:
    """Register a command, which prints its warnings and then the text that it returns.

    A user's mistake is printed alone, and the exit code is 2.
    """

    @app.command()
    @wraps(function)
    def reported(**arguments: Any) -> None:
        try:
            with collected() as caught:
                text = function(**arguments)
        except (InputError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            print("Interrupted. Give the same command again to go on from here.", file=sys.stderr)
            raise typer.Exit(130) from None
        for warning in caught:
            print(f"Warning: {warning}", file=sys.stderr)
        print(text)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"prey-overlap {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@_command
def demo(
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("overlap-demo"),
) -> str:
    """Run a simulated survey with a known truth. Needs no download."""
    from overlap.study.demo import run_demo

    return f"{run_demo(out)}\nOpen {out / 'report.html'}"


@_command
def init(folder: Annotated[Path, typer.Argument(help="The folder for the new study.")]) -> str:
    """Write a commented study file to start from."""
    from overlap.study.starter import init_study

    study, data = init_study(folder), folder / "data"
    return f"Wrote {study}. Put survey files in {data}, edit it, then: overlap check {study}"


@_command
def check(study: Study) -> str:
    """Validate a study and summarise its inputs. Fits nothing."""
    from overlap.study.schedule import check_study

    return check_study(study)


@_command
def run(
    study: Study,
    out: Annotated[
        Path | None, typer.Option(help="The folder of results; by default results/NAME.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(help="Stop after hauls, surfaces, availability or response.")
    ] = None,
    draws: Annotated[
        int | None, typer.Option(help="Draws of the surfaces, in place of the study's.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(help="Cores to use; by default as many as suit the memory.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="A Dask scheduler to fit, draw, check and summarise on.")
    ] = None,
) -> str:
    """Run a study, reusing whatever an earlier run in the same folder finished."""
    from overlap.study.run import run_study

    folder = run_study(study, out, until=until, draws=draws, jobs=jobs, scheduler=scheduler)
    return f"Open {folder / 'report.html'}"


@_command
def report(
    folder: Annotated[Path, typer.Argument(help="The results of a finished run.")],
    figures: Annotated[
        str | None, typer.Option(help="Formats, as in png,pdf,svg; or none.")
    ] = None,
    figure_width_cm: Annotated[
        float | None, typer.Option(help="The width of every figure.")
    ] = None,
    font: Annotated[str | None, typer.Option(help="An installed font's name.")] = None,
    font_size: Annotated[float | None, typer.Option(help="In points.")] = None,
    jobs: Annotated[int | None, typer.Option(help="Cores to use.")] = None,
) -> str:
    """Draw the figures and the page again. Needs neither the study nor its inputs."""
    from overlap.study.redraw import redraw_report

    formats = (
        None if figures is None else [f for f in figures.replace(",", " ").split() if f != "none"]
    )
    style: Any = {"figure_width_cm": figure_width_cm, "font": font, "font_size": font_size}
    return f"Open {redraw_report(folder, figures=formats, jobs=jobs, **style)}"


def _numbers(text: str, option: str) -> list[int]:
    """Read a list such as "2015-2017,2020"."""
    numbers: list[int] = []
    for part in text.replace(":", "-").split(","):
        ends = [end.strip() for end in part.split("-")]
        readable = len(ends) <= 2 and all(end.isdecimal() and len(end) <= 4 for end in ends)
        if not readable or int(ends[0]) > int(ends[-1]):
            raise InputError(
                f"--{option} is '{text}'. Give numbers and rising ranges, as in 2015-2024 or 1,3."
            )
        numbers += range(int(ends[0]), int(ends[-1]) + 1)
    return list(dict.fromkeys(numbers))


@_command
def fetch(
    survey: Annotated[str, typer.Argument(help="ICES's code for the survey, such as NS-IBTS.")],
    years: Annotated[str, typer.Option(help="Such as 2015-2024.")],
    out: Annotated[Path, typer.Option(help="The folder to download to.")],
    quarters: Annotated[str, typer.Option(help="Such as 1,3.")] = "1-4",
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Download again what is there already.")
    ] = False,
) -> str:
    """Download haul and catch records from ICES DATRAS."""
    from overlap.survey.fetch import fetch_datras

    periods = _numbers(years, "years"), _numbers(quarters, "quarters")
    return f"{len(fetch_datras(survey, *periods, out, refresh=refresh))} files are in {out}"


def main() -> None:
    gc.set_threshold(50_000)  # look for cycles less often, as figures make many small objects
    if isinstance(sys.stdout, io.TextIOWrapper):  # its encoding may lack some names' letters
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="overlap")
