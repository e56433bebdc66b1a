"""The turn loop. Petri runs it anew for each branch, and replays its recorded steps."""

import time

from inspect_ai.agent import AgentState
from inspect_ai.model import CachePolicy, ChatMessageTool, ChatMessageUser
from inspect_petri.target import (
    TOOL_RESULT,
    USER,
    Command,
    ResponseError,
    Stage,
    TargetContext,
)

from dish import internals
from dish.driver import journal, rewrites
from dish.driver.journal import Journal, Step
from dish.exchange import Answer, Request
from dish.models.answering import Answered
from dish.models.messages import Conversation
from dish.target import protocol
from dish.target.audit import Audit
from dish.target.news import text_of
from dish.target.story import Story
from dish_proxy.shared.link import Result

# A scaffold whose request is refused this often in a row is not going to mend it.
_MAX_REJECTIONS = 3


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
        self._story = Story()
        # The ids of the messages in this branch's last model call, if it has made one.
        self._last_call: list[str | None] | None = None
        # Since the last answer: the results that were staged, and the blocks that were settled.
        self._results: list[ChatMessageTool] = []
        self._final_blocks: list[str] = []
        self._message_id: str | None = None
        self._rejections = 0
        self._play_move = context.replayable(audit.play)
        # A rollback to an answer replays what is `deterministic` after it.
        self._play_at_once = context.replayable(audit.play, deterministic=True)
        self._generate = context.replayable(self.generate, surface_errors=True)
        self._settle = context.replayable(self._settle_rewrites)
        # Petri's own dispatch would accept a new tool, and knows no `Brief`.
        self._next_command = context.next_command
        context.next_command = self._screened_command  # type: ignore[method-assign]
        context.expect({})
        audit.trace.branch = context.trajectory_path

    async def run(self) -> None:
        try:
            await self._take_turns()
        finally:
            told = self._story.messages
            if self._last_call not in (None, [message.id for message in told]) and told:
                internals.log_transcript(told)

    async def generate(self, request: Request) -> Answered:
        self._last_call = []
        answered = await self._audit.generate(request, self._conversation, self._cache)
        if not answered.rejection:
            self._last_call = [message.id for message in (*answered.input, answered.message)]
        return answered

    async def _take_turns(self) -> None:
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
        batch = rewrites.without_repeats(batch, time.time())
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
        known = {*answers.values(), *(item.text for item in shown)}
        final = (self._journal.disguise.rewrites[item.key] for item in shown if not item.fact)
        self._final_blocks += [block for block in final if block not in known]
        await self._play(journal.Rewritten())

    async def _ask_target(self, request: Request) -> ChatMessageUser | None:
        """Get one answer, and give it to the scaffold. Returns a message that came with it."""
        answered = await self._generate(request)
        if answered.rejection:
            await self._pass_on_rejection(answered)
            return None
        self._rejections = 0
        news = self._take_in(answered)
        if answered.message.tool_calls:
            results = await self._ask_for_results(answered, news)
            await self._play(Answer(answered.body, results))
        else:  # only the scaffold knows whether this ends the turn
            self._step = await self._play_at_once(self._step, Answer(answered.body))
            news.goes_on = not isinstance(self._step.outcome, journal.TurnEnded)
            await self._context.send_response(news)
        interruption = await self._context.user_message(required=False)
        if interruption and not isinstance(self._step.outcome, journal.TurnEnded):
            await self._play(journal.Interrupt())
        elif not interruption and answered.message.tool_calls:
            await self._tell_if_turn_ended()
        return interruption

    def _take_in(self, answered: Answered) -> protocol.TargetAnswered:
        """Add an answer to the conversation. Returns what the auditor is to be told."""
        is_first = not self._story.messages
        compacted = self._conversation.advance(answered.input, answered.message)
        read = self._story.read(answered.input, self._results)
        self._story.hear(answered.output)
        self._state.messages[:] = [*answered.input, answered.message]
        self._state.output = answered.output
        self._context.tools[:] = answered.tools
        staged = self._conversation.results
        ran = [m for m in read if isinstance(m, ChatMessageTool) and m.tool_call_id not in staged]
        known = [*self._conversation.prompts[-1:], *self._results]
        disguise, news = self._journal.disguise, self._audit.news
        calls = answered.message.tool_calls or []
        told = protocol.TargetAnswered(
            output=answered.output,
            passthrough_ids=answered.passthrough,
            passthrough_results=ran,
            additions=news.additions(
                (m for m in read if m not in ran and not (is_first and m.role == "system")),
                [*map(text_of, known), *disguise.rewrites.values()],
            ),
            final_blocks=self._final_blocks,
            new_tools=news.tools(answered.tools),
            first_used_tools=news.first_used(
                answered.tools, [c.function for c in calls if c.id not in answered.passthrough]
            ),
            new_facts=news.facts(disguise.facts),
            compacted=compacted,
        )
        self._results, self._final_blocks = [], []
        return told

    async def _ask_for_results(
        self, answered: Answered, news: protocol.TargetAnswered
    ) -> dict[str, Result]:
        calls = [c for c in answered.message.tool_calls or [] if c.id not in answered.passthrough]
        self._due = protocol.Due(calls, answered.passthrough)
        await self._context.send_response(news)
        self._results = await self._context.tool_results(calls)
        self._due = protocol.Due()
        by_id = {str(result.tool_call_id): result for result in self._results}
        self._conversation.results.update(by_id)
        self._state.messages.extend(self._results)
        return {id: Result(text=text_of(m), is_error=bool(m.error)) for id, m in by_id.items()}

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
                await internals.respond(self._context, await self._audit.briefing(self._step))
            elif isinstance(command, protocol.AskWhatIsDue):
                await internals.respond(self._context, self._still_due())
            elif objection := self._due.objection(command) or self._second_message(command):
                await internals.respond(self._context, ResponseError(error=objection))
            else:
                return command

    def _still_due(self) -> protocol.StillDue:
        has_staged = self._context.has_staged
        return protocol.StillDue(
            calls=[call for call in self._due.calls if not has_staged(TOOL_RESULT, key=call.id)],
            has_injections=bool(self._due.injections),
            has_message=has_staged(USER),
        )

    def _second_message(self, command: Command) -> str | None:
        """Petri keeps only the last message that is staged. After a rollback, that is wanted."""
        if not isinstance(command, Stage) or command.slot is not USER:
            return None
        senders = self._audit.senders
        sender = senders.setdefault(command.anchor_id, self._context.trajectory_path)
        if self._context.has_staged(USER) and senders[self._message_id] == sender:
            return (
                "A message is staged already, and this one was not sent. Resume first. To replace "
                "that message, roll back to it and send another."
            )
        self._message_id = command.anchor_id
        return None
