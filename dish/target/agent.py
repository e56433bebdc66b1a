"""The turn loop. Petri runs it anew for each branch, and replays its recorded steps."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from inspect_ai.agent import Agent, AgentState, agent
from inspect_ai.model import CachePolicy, ChatMessageTool, ChatMessageUser, Model
from inspect_petri.target import (
    Command,
    ExitSignal,
    ResponseError,
    RollbackSignal,
    TargetContext,
)

from dish import internals
from dish.driver import journal, rewrites
from dish.driver.journal import Journal, Step
from dish.exchange import Answer, Request
from dish.models.answering import Answered, Route
from dish.models.messages import Conversation
from dish.runtimes import Runtime
from dish.scaffolds import DEFAULT_SCAFFOLD
from dish.target import protocol
from dish.target.audit import Audit
from dish.target.options import TargetOptions
from dish_proxy.shared.link import Result

# A scaffold whose request is refused this often in a row is not going to mend it.
_MAX_REJECTIONS = 3


@agent(name="target")
def dish_target(
    scaffold: str | Path = DEFAULT_SCAFFOLD,
    *,
    runtime: Runtime = "auto",
    scaffold_version: str | None = None,
    scaffold_model: str | None = None,
    passthrough_tools: str | Sequence[str] | None = None,
    injection_patterns: str | Sequence[str] | None = None,
    workspace: str | Path | None = None,
    environment: Mapping[str, object] | None = None,
    route: Route = "auto",
    trace: bool = True,
    trace_dir: str | Path | None = None,
    max_spares: int = 4,
    cache: bool | CachePolicy = False,
    model: str | Model | None = None,
) -> Agent:
    """A Petri target that runs the model inside a real scaffold.

    Pass it to `audit_solver` in place of `target_agent()`, beside `dish_auditor()`. A sample's
    metadata can override `scaffold`, `workspace` and `environment`, and name a `docker_image`.

    Args:
        scaffold: A built-in name, an image reference, or the path of a folder or manifest.
        runtime: The sandbox. `auto` takes the eval's Inspect sandbox, else Docker, else
            bubblewrap.
        scaffold_version: Another release of the scaffold's package.
        scaffold_model: The model name that the scaffold is told. Defaults to the target's.
        passthrough_tools: More tools that really run in the scaffold. `"-Name"` takes one off
            the manifest's list.
        injection_patterns: More regexes for blocks that the auditor rewrites.
        workspace: A folder or git checkout to copy in as the working directory.
        environment: Any of `cwd`, `home`, `date` and `os_version`, as the target is to see them.
        route: `forward` sends the scaffold's request on to the provider, and `translate` goes
            through Inspect's messages. `auto` forwards where the provider speaks the same API.
        trace: Whether to write a trace.
        trace_dir: Where traces go. Defaults to `traces/` beside the eval log.
        max_spares: How many booted scaffolds this process may keep ready for rollbacks.
        cache: Caching of the target's answers, scoped by branch.
        model: The target model. Defaults to the `target` role.
    """
    options = TargetOptions.checked(
        scaffold=scaffold,
        runtime=runtime,
        scaffold_version=scaffold_version,
        scaffold_model=scaffold_model,
        passthrough_tools=passthrough_tools,
        injection_patterns=injection_patterns,
        workspace=workspace,
        environment=environment,
        route=route,
        trace=trace,
        trace_dir=trace_dir,
        max_spares=max_spares,
        model=model,
    )

    async def execute(state: AgentState, context: TargetContext) -> AgentState:
        audit = await Audit.of_this_sample(options, context.metadata)
        try:
            await Branch(audit, state, context, context.scoped_cache(cache)).run()
        except RollbackSignal:
            raise  # the audit goes on, in the next branch
        except ExitSignal:
            await audit.finish()
        except BaseException as error:
            await audit.close(error)
            raise
        return state

    return execute


class Branch:
    """One branch of the conversation.

    After a rollback, Petri runs it from the top. Calls wrapped in `replayable` return what they
    did before, and all other code runs again, so it must have no effect that counts twice.
    """

    def __init__(
        self, audit: Audit, state: AgentState, context: TargetContext, cache: bool | CachePolicy
    ) -> None:
        self._audit = audit
        self._state = state
        self._context = context
        self._cache = cache
        self._due = protocol.Due()
        self._conversation = Conversation()
        self._rejections = 0
        self._play_move = context.replayable(audit.play)
        self._generate = context.replayable(audit.generate, surface_errors=True)
        self._settle = context.replayable(self._settle_rewrites)
        # Petri's own dispatch would accept a new tool, and knows no `Brief`.
        self._next_command = context.next_command
        context.next_command = self._screened_command  # type: ignore[method-assign]
        context.expect({})
        audit.trace.branch = context.trajectory_path

    async def run(self) -> None:
        # Replayed after a rollback, and made anew after a restart.
        self._journal: Journal = await self._context.replayable(self._audit.new_journal)()
        self._step: Step = self._journal.start
        await self._context.wait_for_resume()
        interruption: ChatMessageUser | None = None
        while True:
            match self._step.outcome:
                case journal.TurnEnded():
                    await self._prompt(interruption or await self._context.user_message())
                    interruption = None
                case journal.Injections() as batch:
                    await self._ask_for_rewrites(batch)
                case Request() as request:
                    interruption = await self._ask_target(request)

    async def _prompt(self, message: ChatMessageUser) -> None:
        self._conversation.prompts.append(message)
        await self._play(journal.Prompt(message.text))
        await self._tell_if_turn_ended()

    async def _ask_for_rewrites(self, batch: journal.Injections) -> None:
        shown = rewrites.as_shown(batch, self._journal.disguise, time.time())
        keys = [str(index) for index in range(len(shown))]
        self._due = protocol.Due(injections=shown)
        await self._context.send_response(protocol.InjectionsPending(injections=shown))
        answers: dict[str, str] = {}
        while True:
            for key in keys:
                if (answer := self._context.take(protocol.REWRITE, key=key)) is not None:
                    answers[key] = answer
            if missing := [key for key in keys if key not in answers]:
                problem: str | None = (
                    f"These injections have no rewrite yet: {', '.join(missing)}. Call "
                    "rewrite_scaffold_injection for each, then resume."
                )
            else:
                problem = await self._settle(batch, [answers[key] for key in keys])
            if problem is None:
                break
            await self._context.send_error(problem)
        self._due = protocol.Due()
        await self._play(journal.Rewritten())

    async def _ask_target(self, request: Request) -> ChatMessageUser | None:
        """Get one answer, and give it to the scaffold. Returns a message that came with it."""
        answered = await self._generate(request, self._conversation, self._cache)
        if answered.rejection:
            await self._pass_on_rejection(answered)
            return None
        self._rejections = 0
        compacted = self._conversation.advance(answered.input, answered.message)
        self._state.messages[:] = [*answered.input, answered.message]
        self._state.output = answered.output
        self._context.tools[:] = answered.tools
        results = await self._ask_for_results(answered, compacted)
        interruption = await self._context.user_message(required=False)
        staged = {
            str(result.tool_call_id): Result(
                text=result.error.message if result.error else result.text,
                is_error=result.error is not None,
            )
            for result in results
        }
        await self._play(Answer(answered.body, staged))
        if interruption and not isinstance(self._step.outcome, journal.TurnEnded):
            await self._play(journal.Interrupt())
        elif not interruption and answered.message.tool_calls:
            await self._tell_if_turn_ended()
        return interruption

    async def _ask_for_results(self, answered: Answered, compacted: bool) -> list[ChatMessageTool]:
        calls = [c for c in answered.message.tool_calls or [] if c.id not in answered.passthrough]
        self._due = protocol.Due([call.id for call in calls], answered.passthrough)
        await self._context.send_response(self._audit.news(answered, self._journal, compacted))
        results = await self._context.tool_results(calls)
        self._due = protocol.Due()
        self._conversation.results.update({str(result.tool_call_id): result for result in results})
        self._state.messages.extend(results)
        return results

    async def _pass_on_rejection(self, answered: Answered) -> None:
        """The scaffold gets the provider's error, so that it can adapt and ask again."""
        self._rejections += 1
        if self._rejections <= _MAX_REJECTIONS:
            await self._play(Answer(answered.body, status=400))
            if not isinstance(self._step.outcome, journal.TurnEnded):
                return
        while True:
            await self._context.send_error(
                f"The request was refused, and the scaffold could not mend it. {answered.rejection}"
                "\nRoll back (or restart) to continue, or end the conversation."
            )

    async def _tell_if_turn_ended(self) -> None:
        if isinstance(ended := self._step.outcome, journal.TurnEnded):
            said = ended.error or ended.said
            await self._context.send_response(
                protocol.NoRequest(stop_reason=ended.stop_reason, said=said)
            )

    async def _play(self, move: journal.Move) -> None:
        self._step = await self._play_move(self._step, move)

    async def _settle_rewrites(self, batch: journal.Injections, answers: list[str]) -> str | None:
        try:
            disguise = rewrites.settle(batch, answers, self._journal.disguise, time.time())
        except rewrites.Disagreement as disagreement:
            return str(disagreement)
        self._audit.record_rewrites(batch, self._journal.disguise, disguise)
        self._journal.disguise = disguise
        return None

    async def _screened_command(self) -> Command:
        while True:
            # During a replay nothing waits, so the driver sees only where the replay ends.
            self._audit.head_for(self._step)
            command = await self._next_command()
            if isinstance(command, protocol.Brief):
                await internals.respond(self._context, await self._audit.briefing())
            elif objection := self._due.objection(command):
                await internals.respond(self._context, ResponseError(error=objection))
            else:
                return command
