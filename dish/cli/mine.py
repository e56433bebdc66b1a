"""`dish mine`."""

import os
import textwrap
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dish.cli import options
from dish.console import counted, printable
from dish.errors import SetupError
from dish.files import read_text

if TYPE_CHECKING:
    from dish.mine.search import TaskSearch
    from dish.runtimes import Runtime

_POSITIVE = click.IntRange(min=1)


@click.command()
@click.argument("repository", metavar="REPO")
@click.option("--test", required=True, metavar="COMMAND", help="Runs the tests, with no network.")
@click.option("--setup", default="", metavar="SCRIPT", help="A script, or its file, to install.")
@click.option(
    "-o",
    "--output",
    "folder",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for the task files.",
)
@click.option("--limit", default=10, type=_POSITIVE, help="Stop at this many tasks. Default: 10.")
@click.option("--commits", default=200, type=_POSITIVE, help="How far back to look. Default: 200.")
@click.option("--timeout", default=600, type=_POSITIVE, help="Seconds for the tests. Default: 600.")
@click.option("--test-path", "test_paths", multiple=True, metavar="GLOB", help="More test files.")
@click.option("--move-dates/--keep-dates", default=True, help="End the history in this week.")
@click.option("--docker-image", metavar="IMAGE", help="A base image with the project's tools.")
@options.runtime
def mine(
    repository: str, folder: Path, limit: int, commits: int, runtime: "Runtime", **keys: Any
) -> None:
    """Find real tasks in a git repository's history, for -T mined_task=DIR.

    REPO is a folder or a URL. A task is a commit whose tests fail on its parent and pass on the
    commit, twice each. The set-up script runs before them, with the network.
    """
    import asyncio

    from dish.mine.search import TaskSearch

    if not keys["test"].strip():
        raise click.UsageError("--test is empty. Give the command that runs the tests.")
    if os.path.isfile(script := os.path.expanduser(keys["setup"])):
        keys["setup"] = read_text(Path(script))
    search = TaskSearch(repository, folder, keys)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(f"{folder} cannot be written: {error.strerror}.") from None
    found, reasons = asyncio.run(_show_progress(search, commits, limit, runtime))
    if reasons:
        click.echo("\nPassed over:")
    for reason, count in reasons.most_common():
        click.echo(f"{count:>6}  {reason}")
    if not found:
        raise SetupError(
            "No commit is a task. Check --test and --setup against the output above, name the "
            "tests with --test-path, or look further back with --commits."
        )
    click.echo(f"\n{counted(found, 'task')}. Use: -T world=live -T mined_task={folder}")


async def _show_progress(
    search: "TaskSearch", most: int, limit: int, runtime: "Runtime"
) -> tuple[int, Counter[str]]:
    commits, found, reasons = search.commits(most), 0, Counter[str]()
    async for finding in search.findings(commits, runtime):
        count = f"[{found + reasons.total() + 1}/{len(commits)}]"
        start = printable(f"{count} {finding.commit[:10]} {finding.subject[:50]:<50}")
        if finding.file:
            click.secho(f"{start}  task: {finding.reason or finding.file.name}", fg="green")
            if (found := found + 1) == limit:
                break
            continue
        click.echo(f"{start}  {finding.reason}")
        if finding.detail and finding.reason not in reasons:  # the next would be much the same
            click.echo(textwrap.indent(printable(finding.detail), "    "))
        reasons[finding.reason] += 1
    return found, reasons
