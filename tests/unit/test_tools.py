from inspect_ai import Task
from inspect_ai import eval as run_eval
from inspect_ai.dataset import Sample
from inspect_ai.log import transcript
from inspect_ai.solver import solver

from dish.models.tools import tool_info
from dish.scripted.models import says, scripted_model
from dish_proxy.shared.dialects.view import Tool


def test_a_copy_of_a_tool_is_equal_and_shares_nothing():
    choice = {"anyOf": [{"enum": [1.5, None]}], "oneOf": [{"const": None}]}
    schema = {"type": "object", "properties": {"choice": choice}, "required": ["choice"]}
    original = tool_info("pick", Tool("pick", "Picks.", schema))
    logged = original.model_dump_json(exclude_none=True)
    copied = original.model_copy(deep=True)
    assert copied == original and copied.model_dump_json(exclude_none=True) == logged

    copied.parameters.additionalProperties = False
    copied.parameters.required.clear()
    copied.parameters.properties["choice"].anyOf[0].enum.clear()
    copied.parameters.properties["choice"].model_extra["oneOf"][0].clear()
    assert original.model_dump_json(exclude_none=True) == logged
    assert original.model_copy(deep=True) == original


def test_the_log_holds_a_tool_once_and_a_provider_cannot_edit_it(tmp_path):
    schema = {"type": "object", "properties": {"path": {"type": "string"}}}
    schema |= {"required": ["path"], "additionalProperties": False}
    original = tool_info("read", Tool("read", "Reads.", schema))
    expected = original.model_dump()
    given, held = [], []

    def edit(_messages, tools):
        given.append(tools[0].model_dump())
        tools[0].parameters.properties.clear()
        return says("OK")

    @solver
    def ask_twice():
        async def solve(state, generate):
            for _ in range(2):
                await scripted_model("m", edit).generate("Hello.", [original])
            held.extend(e.tools[0] for e in transcript().events if e.event == "model")
            return state

        return solve

    task = Task([Sample("x")], solver=ask_twice())
    [log] = run_eval(task, model=None, log_dir=str(tmp_path), display="none")
    logged = [e.tools[0].model_dump() for e in log.samples[0].events if e.event == "model"]
    assert given == logged == [expected, expected]
    assert held[0] is held[1]
