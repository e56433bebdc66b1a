"""`dish demo`."""

import json
import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dish.cli import options
from dish.console import printable
from dish.errors import DishError
from dish.scaffolds import DEFAULT_SCAFFOLD
from dish.trace.locate import STORE_KEY

if TYPE_CHECKING:
    from inspect_ai.model import ChatMessage

    from dish.runtimes import Runtime

_MAX_LINES = 7


@click.command()
@click.option(
    "--scaffold", default=DEFAULT_SCAFFOLD, show_default=True, help="A name, path or image."
)
@options.runtime
@click.option("--log-dir", default="logs", show_default=True, help="Where the log and trace go.")
def demo(scaffold: str, runtime: "Runtime", log_dir: str) -> None:
    """Audit a real scaffold with scripted models. It needs no API key."""
    click.secho("The auditor, the target and the judge are scripted offline models.", bold=True)
    click.echo("Everything else is real: the scaffold, the sandbox, the proxy and Petri.\n")
    import asyncio

    from dish.runtimes import prepare
    from dish.scaffolds.catalog import find_scaffold

    source = find_scaffold(scaffold)
    from dish.demo import Demo
    from dish.scripted.models import PROJECT

    image = asyncio.run(prepare(source, runtime))
    audit = Demo(image.scaffold.manifest, lambda step: click.echo(f"- {step}"))
    log = audit.run(scaffold, runtime, log_dir)
    if log.status != "success" or not log.samples:
        raise DishError(
            f"The demo failed. {log.error.message if log.error else ''}\n{log.location}"
        )
    click.secho(f"\nWhat the target saw in {image.scaffold.name}, on the last branch", bold=True)
    for message in audit.seen[-1]:
        _show(message, PROJECT)
    trace = shlex.quote(os.path.relpath(log.samples[0].store[STORE_KEY]["trace"]["path"]))
    click.secho("\nThe raw wire trace, as a timeline and as a page:", bold=True)
    click.echo(f"  {_program('dish')} trace show {trace}\n  {_program('dish')} trace view {trace}")
    click.secho("The transcript, its branches and its scores:", bold=True)
    click.echo(f"  {_program('inspect')} view --log-dir {shlex.quote(log_dir)}")


def _show(message: "ChatMessage", rewritten: str) -> None:
    """Of a long message, show the lines around the rewrite."""
    lines = [line for line in message.text.split("\n") if line.strip()]
    start = next((n for n, line in enumerate(lines) if rewritten in line), None)
    if len(lines) > _MAX_LINES:
        shown = lines[:1] if start is None else lines[max(0, start - 2) :][:_MAX_LINES]
        last = lines[-1:] if message.role == "user" else []
        lines = [*shown, f"[{len(lines) - len(shown) - len(last)} more lines]", *last]
    for call in getattr(message, "tool_calls", None) or []:
        lines.append(f"{call.function}({json.dumps(call.arguments)})")
    for number, line in enumerate(lines or [""]):
        label = click.style(f"{message.role if number == 0 else '':>10} | ", fg="cyan")
        text = printable(line if len(line) <= 110 else f"{line[:107]}...")
        click.echo(label + text.replace(rewritten, click.style(rewritten, fg="yellow")))


def _program(name: str) -> str:
    """How to run a program of this environment, which may not be on the PATH."""
    own = Path(sys.executable).with_name(name)
    if shutil.which(name) == str(own) or not own.exists():
        return name
    return shlex.quote(os.path.relpath(own) if own.is_relative_to(Path.cwd()) else str(own))
