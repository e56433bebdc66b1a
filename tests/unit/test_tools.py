from dish.models.tools import tool_info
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
