"""The driver's decisions, with no process: what to play, when to start afresh, what has failed."""

import pytest

from dish.errors import Divergence, GaveUp, ScaffoldCrash, ScaffoldError, Silence
from dish.exchange import Request
from dish.journal import failures, plan
from dish.journal.moves import Answer, Decide, Permission, Prompt, Shell, TurnEnded
from dish.journal.plan import Standing, next_move
from dish.journal.steps import FileChanges, Journal
from dish.session.spares import Spares
from dish_proxy.shared.dialects import DIALECTS
from dish_proxy.shared.dialects.view import Call, Draft
from dish_proxy.shared.link import Disguise, Envelope, Result
from tests.unit.samples import request

CHAT = DIALECTS["chat"]
BODY = CHAT.write_answer(Draft(calls=(Call("c1", "bash", {"command": "make"}),)), "m")


def asks(thread=""):
    envelope = Envelope(dialect="chat", model="m", stream=False, headers={}, thread=thread)
    return Request("1.1", envelope, request(CHAT))


def running():
    return Answer.to(asks(), BODY, runs={"c1"})


def played(step, move, outcome, files=b""):
    after = step.then(move)
    after.outcome, after.effects.has_run = outcome, bool(files)
    after.effects.changes += [FileChanges("target", files)] if files else []
    return after


@pytest.fixture
def start():
    return Journal(Disguise()).start


@pytest.fixture
def asked(start):
    return played(start, Prompt("go"), asks())


def test_a_new_call_runs_and_a_recorded_one_never_does(asked):
    step = asked.then(running())
    planned = next_move(Standing(asked), step, True)
    assert planned.move.runs == {"c1"} and not planned.is_recorded

    step.outcome, step.effects.changes = asks(), [FileChanges("target", b"changes")]
    step.calls[0].real = Result(text="built")
    planned = next_move(Standing(asked), step, True)
    assert not planned.move.runs and planned.move.results["c1"].text == "built"
    assert planned.is_recorded and planned.files == [b"changes"]


def test_the_same_call_on_another_branch_gets_the_record(asked):
    first = played(asked, running(), asks(), b"changes")
    again = asked.then(running())
    assert again.ran_at is first and not next_move(Standing(asked), again, True).move.runs


def test_a_scaffold_on_another_branch_cannot_get_there(start, asked):
    assert next_move(Standing(asked), start.then(Prompt("other")), True) is None


def test_only_the_last_request_on_the_way_is_checked(start, asked):
    goal = played(asked, running(), asks(), b"changes")
    assert next_move(Standing(start), goal, True).expect.mode == "skip"
    assert next_move(Standing(asked, unchecked=True), goal, True).expect.mode == "same"


def test_a_scaffold_that_skipped_its_check_takes_no_new_move(asked):
    assert next_move(Standing(asked, unchecked=True), asked.then(running()), True) is None


def test_a_subagents_work_is_one_move_for_a_scaffold_that_catches_up(asked):
    inside = played(asked, running(), asks("c1"), b"one")
    permission = played(inside, running(), Permission("c1", "make"), b"two")
    back = played(permission, Decide("c1", True), asks(), b"three")
    planned = next_move(Standing(asked), back, True)
    assert (
        planned.step is back
        and planned.files == [b"one", b"two", b"three"]
        and not planned.move.runs
    )


def test_a_scaffold_starts_in_the_finished_world(start):
    planted = played(start, Shell("touch a"), TurnEnded(), b"a")
    goal = planted.then(Prompt("go"))
    assert plan.origin(goal) is planted and plan.files_at(planted) == [b"a"]
    assert next_move(Standing(start), goal, has_started=True) is None


def test_a_turn_that_ends_too_early_is_believed_the_second_time(start, asked):
    judge, step = failures.Failures(), start.then(Prompt("go"))
    judge.on_first_outcome(asked, asks(), "")
    with pytest.raises(GaveUp) as doubt:
        judge.on_first_outcome(step, TurnEnded("end_turn"), "")
    judge.on_crash(step, doubt.value, "")
    judge.on_first_outcome(step, TurnEnded("end_turn"), "")
    assert judge.causes == []


def test_the_third_crash_fails_the_sample(asked):
    judge = failures.Failures()
    for _ in range(2):
        judge.on_crash(asked, ScaffoldCrash("It died."), "")
    with pytest.raises(ScaffoldError, match="failed 3 times"):
        judge.on_crash(asked, ScaffoldCrash("It died."), "")


def test_silence_before_any_request_is_not_tried_again(asked):
    with pytest.raises(ScaffoldError, match="Nothing came"):
        failures.Failures().on_crash(asked, Silence("Nothing came."), "")


def test_a_fresh_scaffold_that_ends_its_turn_has_diverged():
    with pytest.raises(Divergence, match="did not repeat"):
        failures.Failures().on_repeat(asks(), TurnEnded("end_turn"), "")


def test_a_command_that_took_the_scaffold_with_it_gets_a_result(asked):
    step = asked.then(running())
    assert not failures.cannot_be_tried_again(step)
    failures.give_up_on(step, "It died.")
    planned = next_move(Standing(asked), step, True)
    assert failures.cannot_be_tried_again(step)
    assert not planned.move.runs and planned.move.results["c1"] == failures.LOST


@pytest.mark.parametrize(
    ("turns", "places"), [([12], []), ([13], [9]), ([30, 1], [27]), ([30, 20], [46, 27])]
)
def test_spares_wait_a_little_before_the_latest_step_and_the_latest_prompt(start, turns, places):
    step = start
    for length in turns:
        for move in [Prompt("go"), *(running() for _ in range(length - 1))]:
            step = played(step, move, asks())
            step.is_reached = True
    assert [len(place.path()) - 1 for place in plan.places_for_spares(step)] == places


def test_a_sample_gives_up_its_second_spare_for_anothers_first():
    spares = Spares(3)
    assert [spares.claim(*asked) for asked in [("a", 3), ("b", 1), ("a", 3), ("b", 1)]] == [
        3,
        0,
        1,
        1,
    ]
    assert spares.claim("a", 3) == 2
    spares.give_back("b")
    assert spares.claim("a", 3) == 3
