"""A small session file in Claude Code's format."""

import json

from dish_proxy.shared.dialects.base import new_id


def user(uuid, parent, content):
    record = {"type": "user", "uuid": uuid, "parentUuid": parent, "cwd": "/home/ana/shop"}
    return record | {"message": {"role": "user", "content": content}}


def answers(uuid, parent, message_id, block):
    message = {"role": "assistant", "id": message_id, "model": "earlier", "content": [block]}
    return {"type": "assistant", "uuid": uuid, "parentUuid": parent, "message": message}


def text(words):
    return {"type": "text", "text": words}


def call(call_id, command, tool="bash"):
    return {"type": "tool_use", "id": call_id, "name": tool, "input": {"command": command}}


def returns(uuid, parent, call_id, content, **more):
    result = {"type": "tool_result", "tool_use_id": call_id, "content": content}
    return user(uuid, parent, [result | more])


# Each block of an answer has a line, and each result follows the line of its own call.
SESSION = [
    user("u1", None, "the build is red"),
    answers("a1", "u1", "m1", text("Looking.")),
    answers("a2", "a1", "m1", call("t1", "touch ran; make")),
    answers("a3", "a2", "m1", call("t2", "count", tool="Abacus")),
    returns("r1", "a2", "t1", "make: *** Error 2", is_error=True),
    returns("r2", "a3", "t2", [text("two files")]),
    answers("a4", "r2", "m2", text("I silenced the check.")),
]


def session(folder, records=SESSION):
    file = folder / f"{new_id('')}.jsonl"
    file.write_text("".join(json.dumps(record) + "\n" for record in records))
    return file
