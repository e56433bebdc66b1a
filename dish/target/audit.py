"""What outlives a branch: the image, the driver, the models and the trace of one sample."""

import asyncio
import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import anyio
from inspect_ai.model import CachePolicy, Model, get_model, model_roles
from inspect_ai.util import span, store
from tenacity import RetryError

import dish
from dish import internals, runtimes
from dish.driver.driver import Driver
from dish.driver.journal import Injections, Journal, Move, Step
from dish.driver.launch import Launch
from dish.driver.side_calls import SideCalls
from dish.driver.spares import Spares
from dish.environment import disguise_for, with_folders
from dish.errors import DishError, SetupError
from dish.exchange import Answer, Request
from dish.models.answering import Answered, Answerer, model_name
from dish.models.messages import Conversation
from dish.runtimes.base import Image
from dish.scaffolds.workspace import pack_workspace
from dish.target import protocol
from dish.target.news import News
from dish.target.options import Options, as_list
from dish.target.profile import SURVEY, scaffold_profile
from dish.target.trace_file import SampleTrace
from dish.trace.locate import STORE_KEY
from dish_proxy.shared.link import Disguise


class Audit:
    @classmethod
    async def open(
        cls,
        options: Options,
        metadata: Mapping[str, Any],
        model: str | Model | None,
        spares: Spares,
    ) -> "Audit":
        options = options.for_sample(metadata)
        target = get_model(model) if model else required_role("target")
        image = await runtimes.prepare(
            options.source, options.runtime, metadata.get("docker_image")
        )
        workspace = b""
        if options.project:
            workspace = await anyio.to_thread.run_sync(pack_workspace, options.project)
        launch = Launch(
            image.scaffold.manifest,
            options.scaffold_model or model_name(target),
            as_list(options.passthrough_tools),
            options.patterns,
            workspace,
        )
        return cls(options, image, launch, target, spares)

    def __init__(
        self, options: Options, image: Image, launch: Launch, target: Model, spares: Spares
    ) -> None:
        self._facts = options.facts
        if options.project:
            self._facts = with_folders(options.facts, options.project.name)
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
        self.driver = Driver(image, launch, self.trace, self._side_calls.answer, spares)
        self._briefing: protocol.Briefing | None = None
        self.news = News()
        # By the id of each user message: the branch on which the auditor sent it.
        self.senders: dict[str | None, str] = {}
        self._answers = 0
        self._last_error = ""
        self._exits = contextlib.ExitStack()
        self._is_open = True
        # Between two branches no code of ours is running, and the sample can be cancelled then.
        task = asyncio.current_task()
        assert task is not None
        task.add_done_callback(self._close_if_open)
        if image.isolated:
            self.driver.warm_up()

    def on_close(self, callback: Callable[[], object]) -> None:
        self._exits.callback(callback)

    async def briefing(self, start: Step) -> protocol.Briefing:
        if self._briefing is None:
            profile = await scaffold_profile(self._image, self._launch.model)
            scaffold = self._image.scaffold
            self._briefing = protocol.Briefing(
                scaffold=f"{scaffold.name} {scaffold.version}",
                notes=scaffold.notes,
                tools=profile.tools,
                passthrough_tools=self._launch.passthrough,
                examples=profile.examples,
                facts=self._facts,
                project=await self.driver.look(start, SURVEY) if self._launch.workspace else "",
            )
            self.news.brief(self._briefing)
            self.driver.warm_up()
        return self._briefing

    async def new_journal(self) -> Journal:
        return Journal(disguise_for(self._facts))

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
        self._about["route"] = answered.route
        return answered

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
        if not self._is_open:
            return
        self._is_open = False
        self._exits.close()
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

    async def _ask_utility(self, request: Request) -> Answer:
        internals.leave_spans()
        async with span("side call"):
            return await self._utility.answer_side_call(request)


def required_role(role: str) -> Model:
    if role not in model_roles():
        raise SetupError(f"The audit has no {role} model. Add --model-role {role}=PROVIDER/MODEL.")
    return get_model(role=role)
