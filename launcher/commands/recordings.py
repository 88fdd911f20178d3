"""Commands about recordings: summary, export and report."""

from pathlib import Path
from typing import Any

import click

from dsst_agents.errors import InputError
from launcher.commands.options import as_json, print_json

_path = click.Path(path_type=Path)
_recording = click.argument("folder", metavar="DIR", type=_path)


@click.command()
@_recording
@click.option("--links", is_flag=True, help="Show every link, not only the worst.")
@as_json
def summary(folder: Path, links: bool, as_json: bool) -> None:
    """Print the verdict, recovery times and link timing of the recording in DIR."""
    from dsst_agents.recording.run import open_recording
    from dsst_agents.recording.summary import summarize
    from launcher.terminal.printing import print_summary

    result = summarize(open_recording(folder))
    print_json(result) if as_json else print_summary(result, all_links=links)


@click.command("export")
@_recording
@click.argument("file", type=_path)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def export_recording(folder: Path, file: Path, force: bool) -> None:
    """Write the recording in DIR as .npz, .mat or .csv, or as a .yaml scenario that repeats it."""
    from dsst_agents.recording.export import export
    from dsst_agents.recording.run import open_recording

    run = open_recording(folder)
    export(run, file, force)
    for note in run.notes:
        click.echo(f"note: {note}", err=True)
    click.echo(f"Wrote {file}: {run.ticks} ticks.")


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=_path)
@click.option(
    "-o", "--out", type=_path, default="report.html", metavar="FILE.html", help="(report.html)"
)
@click.option("--figures", type=_path, metavar="FOLDER", help="Also write each figure there.")
@click.option(
    "--format",
    "formats",
    type=click.Choice(["svg", "pdf", "png"], case_sensitive=False),
    multiple=True,
    help="For --figures (pdf); may be repeated.",
)
@click.option("--ticks", metavar="FROM:TO", help="Plot only these ticks, as in 300:600.")
@click.option("--states", metavar="K,K,...", help="The states to plot (the first three).")
@click.option("--node", type=int, metavar="N", help="The node to plot (one that was spoofed).")
@click.option("--force", is_flag=True, help="Replace files that exist.")
def report(figures: Path | None, formats: tuple[str, ...], **options: Any) -> None:
    """Write the recording in DIR as one page of plots. Several DIRs are compared."""
    if formats and not figures:
        raise InputError("--format goes with --figures FOLDER; the page holds every format")
    from launcher.report.writing import write_report

    page, *files = write_report(figures=figures, formats=formats or ("pdf",), **options)
    click.echo(f"Wrote {page}" + (f", and {len(files)} files in {figures}." if figures else "."))


COMMANDS = [summary, export_recording, report]
