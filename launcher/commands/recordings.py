"""Commands about recordings: summary and export."""

from pathlib import Path

import click

from launcher.commands.options import as_json, print_json

_recording = click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))


@click.command()
@_recording
@click.option("--links", is_flag=True, help="Show every link, not only the worst.")
@as_json
def summary(folder: Path, links: bool, as_json: bool) -> None:
    """Print the verdict, recovery times and link timing of the recording in DIR."""
    from dsst_agents.recording.run import open_recording
    from dsst_agents.recording.summary import summarize
    from launcher.printing import print_summary

    result = summarize(open_recording(folder))
    print_json(result) if as_json else print_summary(result, all_links=links)


@click.command("export")
@_recording
@click.argument("file", type=click.Path(path_type=Path))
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


COMMANDS = [summary, export_recording]
