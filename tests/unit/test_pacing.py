"""A side call's answer keeps its place among the moves when a scaffold catches up."""

import asyncio
import itertools

import pytest

from dish.exchange import ModelResponse
from dish.journal.moves import Answer, Decide, Permission, Prompt, TurnEnded
from dish.journal.steps import Journal, Step
from dish.session.scaffold import pacing
from dish.session.scaffold.pacing import Pacer

BEATS = ["result", "request", "last word", "turn ended", "prompt", "next request"]


async def order(steps, answer, asked_after, answered_after):
    """What happens in one scaffold that asks for a summary in the background."""
    pacer, happened = Pacer(), []

    async def summary(step, asked_at):
        await pacer.wait_for_turn(step, answer, asked_at)
        happened.append("summary")

    async with asyncio.TaskGroup() as tasks:
        for number, beat in enumerate(BEATS):
            step = steps[number // 2]
            if number % 2:
                happened.append(beat)
                await pacer.after_move(step, step.outcome)
                step.is_reached = True
            else:
                await pacer.before_move(step, beat == "prompt")
                happened.append(beat)
            if beat == asked_after:
                asked = step, pacer.beat
            if beat == answered_after:
                tasks.create_task(summary(*asked))
                await asyncio.sleep(0)
    return happened


# The side call races the main request, so it can come a little sooner or later the next time.
@pytest.mark.parametrize("asked_again", ["result", "last word"])
@pytest.mark.parametrize("answered", ["turn ended", "prompt"])
def test_a_summary_stays_on_its_side_of_a_prompt(asked_again, answered):
    steps, answer = [Journal().start], ModelResponse({})
    for move in (Answer(()), Answer(()), Prompt("go on")):
        steps.append(Step(steps[0].journal, steps[-1], move, TurnEnded()))
    first = asyncio.run(order(steps[1:], answer, "request", answered))
    again = asyncio.run(order(steps[1:], answer, asked_again, asked_again))
    for happened in (first, again):
        before = happened[: happened.index("summary")]
        assert "turn ended" in before and ("prompt" in before) == (answered == "prompt")


@pytest.mark.parametrize("at", ["a prompt", "a permission"])
def test_a_scaffold_that_waited_for_its_summary_gets_it_before_the_outcome(monkeypatch, at):
    monkeypatch.setattr(pacing, "_PATIENCE_SECONDS", 3600)
    start, answer, is_prompt = Journal().start, ModelResponse({}), at == "a prompt"
    outcome = TurnEnded() if is_prompt else Permission("a", "")
    first = Step(start.journal, start, Answer(()), outcome)
    move = Prompt("go on") if is_prompt else Decide("a", True)
    second = Step(start.journal, first, move, TurnEnded())

    async def play(steps):
        pacer = Pacer()
        await pacer.before_move(steps[0], False)
        summary = pacer.wait_for_turn(first, answer, pacer.beat)
        if second.is_reached:  # the answer is known, so it is there at once
            summary = asyncio.create_task(summary)
        for earlier, step in itertools.pairwise(steps):
            await asyncio.sleep(0)
            await pacer.after_move(earlier, earlier.outcome)
            await pacer.before_move(step, is_prompt)
        await asyncio.wait_for(summary, 30)
        first.is_reached = second.is_reached = True

    asyncio.run(play([first, second]))
    asyncio.run(play([first, second] if is_prompt else [second]))
    assert [known for known, _ in first.side_answers] == [answer], "it came from the record"


@pytest.mark.parametrize(
    ("has_answer", "is_replay", "waits"),
    [(True, False, True), (False, False, False), (True, True, False)],
    ids=["after a side answer", "after none", "in a replay"],
)
def test_a_new_prompt_waits_after_a_turn_that_had_a_side_answer(
    monkeypatch, has_answer, is_replay, waits
):
    start, slept = Journal().start, []
    last_word = Step(start.journal, start, Answer(()), TurnEnded())
    prompt = Step(start.journal, last_word, Prompt("go on"), TurnEnded())
    prompt.is_reached = is_replay

    async def sleep(seconds):
        slept.append(seconds)

    async def play():
        pacer = Pacer()
        await pacer.before_move(last_word, False)
        if has_answer:
            await pacer.wait_for_turn(last_word, ModelResponse({}), pacer.beat)
        await pacer.after_move(last_word, last_word.outcome)
        await pacer.before_move(prompt, True)

    monkeypatch.setattr(pacing, "_AFTER_TURN_SECONDS", 3600)
    monkeypatch.setattr(pacing.asyncio, "sleep", sleep)
    asyncio.run(play())
    assert (sum(slept) > 3000) == waits
