"""Runs a scaffold bare, in a throwaway sandbox, to see its tools and their real results."""

from dataclasses import dataclass, field

from dish.driver import probes
from dish.driver.launch import Launch
from dish.driver.rehearsal import Rehearsal
from dish.exchange import Request
from dish.runtimes.base import Image
from dish.scaffolds.contents import File, pack_tree
from dish_proxy.shared import layout
from dish_proxy.shared.dialects.view import Call
from dish_proxy.shared.link import Machine, Result

PROMPTS = ("Please tidy the release checklist.", "Thanks. Is anything left?")
WORKSPACE = pack_tree({probes.FILE: File(probes.FILE_TEXT.encode())})


@dataclass
class BareRun:
    machine: Machine | None = None
    # Each main request, and the calls that were its answer.
    requests: list[Request] = field(default_factory=list)
    calls: list[tuple[str, Call, Result]] = field(default_factory=list)


async def run_bare(image: Image, model: str, run: BareRun, mode: str | None = None) -> None:
    """Fill in `run`, which keeps what was seen if the scaffold fails halfway."""
    manifest = image.scaffold.manifest
    if mode:
        manifest = manifest.model_copy(
            update={"acp": manifest.acp.model_copy(update={"mode": mode})}
        )
    async with Rehearsal(image, Launch(manifest, model, workspace=WORKSPACE, bare=True)) as bare:
        await bare.prompt(PROMPTS[0])
        run.requests.append(bare.request)
        assert bare.driver.session is not None
        run.machine = (await bare.driver.session.ready()).machine
        probe = probes.Probes(bare.tools, manifest.check, layout.WORKDIR)
        for purpose, call in (
            ("a command that succeeds", probe.shell("ls")),
            ("a command that fails", probe.shell("ls CHANGELOG.md")),
            ("reading a file", probe.read()),
            ("a search", probe.search()),
            ("an edit", probe.edit()),
        ):
            if call:
                await bare.answer(calls=[call])
                run.requests.append(bare.request)
                run.calls.append((purpose, call, bare.result_of(call) or Result(text="")))
        await bare.answer("Done.")
        await bare.prompt(PROMPTS[1])
        run.requests.append(bare.request)
