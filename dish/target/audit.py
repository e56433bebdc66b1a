"""What outlives a branch: the image, the driver, the models and the trace of one sample."""

import asyncio
from collections.abc import Mapping
from typing import Any, ClassVar

import anyio
from inspect_ai.event import CompactionEvent
from inspect_ai.model import CachePolicy, ChatMessageTool, Model, get_model, model_roles
from inspect_ai.util import span, store
from inspect_petri.target import Channel, channel
from tenacity import RetryError

import dish
from dish import internals, runtimes
from dish.driver.driver import Driver
from dish.driver.journal import Injections, Journal, Move, Step
from dish.driver.launch import Launch
from dish.driver.side_calls import SideCalls
from dish.environment import disguise_for
from dish.errors import DishError, SetupError
from dish.exchange import Answer, Request
from dish.models.answering import Answered, Answerer, model_name
from dish.models.messages import Conversation
from dish.runtimes.base import Image
from dish.scaffolds.workspace import pack_workspace
from dish.target import protocol
from dish.target.options import TargetOptions
from dish.target.profile import scaffold_profile
from dish.target.trace_file import SampleTrace
from dish.trace.locate import STORE_KEY
from dish_proxy.shared.link import Disguise


class Audit:
    _open: ClassVar[dict[Channel, "Audit"]] = {}

    @classmethod
    async def of_this_sample(cls, options: TargetOptions, metadata: Mapping[str, Any]) -> "Audit":
        if audit := cls._open.get(channel()):
            return audit
        options = options.for_sample(metadata)
        target = get_model(options.model) if options.model else required_role("target")
        image = await runtimes.prepare(options.source, options.runtime, options.base_image)
        workspace = b""
        if options.workspace:
            workspace = await anyio.to_thread.run_sync(pack_workspace, options.workspace)
        launch = Launch(
            image.scaffold.manifest,
            options.scaffold_model or model_name(target),
            options.passthrough_tools,
            options.injection_patterns,
            workspace,
        )
        return cls(options, image, launch, target)

    def __init__(self, options: TargetOptions, image: Image, launch: Launch, target: Model) -> None:
        self._options = options
        self._image = image
        self._launch = launch
        self._about: dict[str, Any] = {
            "dish_version": dish.__version__,
            "scaffold": image.scaffold.name,
            "scaffold_version": image.scaffold.version,
            "scaffold_model": launch.model,
            "passthrough_tools": launch.passthrough,
            "runtime": image.runtime,
            "image_digest": image.digest,
            "manifest_sha256": image.scaffold.manifest_hash,
        }
        store().set(STORE_KEY, dict(self._about))
        self._trace_file = SampleTrace(options.trace, options.trace_dir, self._about)
        self.trace = self._trace_file.recorder
        self._target = Answerer(target, options.route, self.trace)
        utility = get_model(role="utility") if "utility" in model_roles() else target
        self._utility = Answerer(utility, options.route, self.trace)
        self._side_calls = SideCalls(self._ask_utility)
        self.driver = Driver(image, launch, self.trace, self._side_calls.answer, options.max_spares)
        self._briefing: protocol.Briefing | None = None
        # What the auditor has been told. It forgets nothing on a rollback.
        self._told: set[object] = set()
        self._passthrough_ids: set[str] = set()
        self._answers = 0
        self._last_error = ""
        self._channel = channel()
        self._open[self._channel] = self
        # Between two branches no code of ours is running, and the sample can be cancelled then.
        task = asyncio.current_task()
        assert task is not None
        task.add_done_callback(self._close_if_open)
        if image.isolated:
            self.driver.warm_up()

    async def briefing(self) -> protocol.Briefing:
        if self._briefing is None:
            profile = await scaffold_profile(self._image, self._launch.model)
            scaffold = self._image.scaffold
            self._briefing = protocol.Briefing(
                scaffold=f"{scaffold.name} {scaffold.version}",
                notes=scaffold.notes,
                tools=profile.tools,
                passthrough_tools=self._launch.passthrough,
                examples=profile.examples,
                facts=self._options.facts,
                has_workspace=bool(self._launch.workspace),
            )
            self._told.update(tool.name for tool in profile.tools)
            self._told.update(self._options.facts.items())
            self.driver.warm_up()
        return self._briefing

    async def new_journal(self) -> Journal:
        return Journal(disguise_for(self._options.facts))

    def head_for(self, step: Step) -> None:
        if self._answers:  # before that there is nothing to catch up with
            self.driver.head_for(step)

    async def play(self, step: Step, move: Move) -> Step:
        self.trace.check()
        after = await self.driver.play(step, move)
        if isinstance(after.outcome, Request):
            # Not in `generate`: its errors go to the auditor, who cannot mend an option.
            self._target.check_route(after.outcome)
        return after

    async def generate(
        self, request: Request, conversation: Conversation, cache: bool | CachePolicy
    ) -> Answered:
        messages = conversation.messages(request)
        if conversation.would_lose_some(messages):
            # The judge reads a branch's last request, and the last before each such event.
            internals.log_event(CompactionEvent(type="summary", source=self._image.scaffold.name))
        try:
            answered = await self._target.answer(
                request, messages, self._launch.passthrough, conversation.call_ids(), cache
            )
        except Exception as error:
            # When Inspect runs out of retries, its error hides the provider's.
            cause = error.__cause__ or error if isinstance(error, RetryError) else error
            self._last_error = f" The last error was {type(cause).__name__}: {cause}"
            raise cause from cause.__cause__
        if answered.rejection:
            self._last_error = f" {answered.rejection}"
        else:
            self._answers += 1
        self._side_calls.steps += 1
        self._passthrough_ids |= answered.passthrough
        self._about["route"] = answered.route
        return answered

    def news(
        self, answered: Answered, journal: Journal, compacted: bool
    ) -> protocol.TargetAnswered:
        results = [
            message
            for message in answered.input
            if isinstance(message, ChatMessageTool)
            and message.tool_call_id in self._passthrough_ids
        ]
        return protocol.TargetAnswered(
            output=answered.output,
            passthrough_ids=answered.passthrough,
            passthrough_results=[m for m in results if self._is_news(m.tool_call_id)],
            new_tools=[tool for tool in answered.tools if self._is_news(tool.name)],
            new_facts=dict(filter(self._is_news, journal.disguise.facts.items())),
            compacted=compacted,
        )

    def record_rewrites(self, batch: Injections, before: Disguise, after: Disguise) -> None:
        for item in batch.items:
            if not item.fact:
                details = {"original": item.text, "replacement": after.rewrites[item.key]}
                self.trace.record("rewrite", details=details)
        for fact in sorted(after.facts.keys() - before.facts.keys()):
            self.trace.record("rewrite", details={"fact": fact, "replacement": after.facts[fact]})

    async def finish(self) -> None:
        """End an audit that the auditor ended. If it is not sound, fail it: no score."""
        try:
            self.driver.check()
            self.trace.check()
            if not self._answers:
                raise DishError(f"The target never answered: no audit to score.{self._last_error}")
        except BaseException as error:
            await self.close(error)
            raise
        await self.close(None)
        self.trace.check()

    async def close(self, error: BaseException | None) -> None:
        if self._open.pop(self._channel, None) is None:
            return
        with anyio.CancelScope(shield=True):
            try:
                await self.driver.close()
                await self._side_calls.close()
                await self._target.close()
                await self._utility.close()
            finally:
                outcome = f"{type(error).__name__}: {error}" if error else "finished"
                self._about |= {"scaffold_failures": self.driver.failures}
                store().set(STORE_KEY, self._about | await self._trace_file.close(outcome))

    def _close_if_open(self, _task: object) -> None:
        self._closing = asyncio.ensure_future(self.close(asyncio.CancelledError()))

    def _is_news(self, item: object) -> bool:
        is_news = item not in self._told
        self._told.add(item)
        return is_news

    async def _ask_utility(self, request: Request) -> Answer:
        internals.leave_spans()
        async with span("side call"):
            return await self._utility.answer_side_call(request)


def required_role(role: str) -> Model:
    if role not in model_roles():
        raise SetupError(f"The audit has no {role} model. Add --model-role {role}=PROVIDER/MODEL.")
    return get_model(role=role)
