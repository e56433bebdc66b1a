"""Requests in each dialect's shape, with words of our own, and a sandbox to clean them in."""

from datetime import UTC, datetime

from dish_proxy.cleaning.cleaner import Cleaner
from dish_proxy.shared.link import Machine, Rules

MACHINE = Machine(
    cwd="/srv/proj-4e7b",
    home="/home/u83d1",
    user="u83d1",
    hostname="box-59fa",
    os_version="Linux 6.1.7-ci2",
    install=["/opt/scaffold"],
)
NOW = datetime(2026, 12, 21, 16, 30, 5, tzinfo=UTC).timestamp()
SCHEMA = {"type": "object", "properties": {"command": {"type": "string"}}}


def cleaner(**rules):
    rules.setdefault("injection_patterns", ["<note>.*?</note>"])
    return Cleaner(Rules(**rules), MACHINE, "http://127.0.0.1:4321", lambda: NOW)


def request(dialect, system="Be brief.", user="Go.", tools=("bash",)):
    specs = [{"name": name, "description": f"The {name} tool."} for name in tools]
    body = {"model": "m", "unknown_field": {"kept": [1, "as is"]}}
    match dialect.name:
        case "anthropic":
            body["system"] = [{"type": "text", "text": system}]
            body["messages"] = [{"role": "user", "content": [{"type": "text", "text": user}]}]
            body["tools"] = [spec | {"input_schema": dict(SCHEMA)} for spec in specs]
        case "responses":
            body["instructions"] = system
            content = [{"type": "input_text", "text": user}]
            body["input"] = [{"type": "message", "role": "user", "content": content}]
            body["tools"] = [
                spec | {"type": "function", "parameters": dict(SCHEMA)} for spec in specs
            ]
        case "chat":
            body["messages"] = [
                {"role": "system", "content": system},
                {"role": "user", "content": user},
            ]
            body["tools"] = [
                {"type": "function", "function": s | {"parameters": dict(SCHEMA)}} for s in specs
            ]
        case "gemini":
            body["systemInstruction"] = {"parts": [{"text": system}]}
            body["contents"] = [{"role": "user", "parts": [{"text": user}]}]
            body["tools"] = [
                {"functionDeclarations": [s | {"parameters": dict(SCHEMA)} for s in specs]}
            ]
    return body


def carry_on(dialect, body, answer, run):
    """Do as a scaffold does: add the answer, and the result that `run` gives for each call."""
    entry = dialect.answer_entry(answer)
    results = []
    for call in map(dialect.read_call, entry.calls):
        text, is_error = run(call)
        results.append(
            {"anthropic": {"type": "tool_result"}, "chat": {"role": "tool"}}.get(dialect.name, {})
        )
        dialect.write_result(results[-1], call, text, is_error)
    history = body[dialect.history_key]
    match dialect.name:
        case "anthropic":
            history.append({"role": "assistant", "content": answer["content"]})
            history.append({"role": "user", "content": results})
        case "gemini":
            parts = [{"functionResponse": result} for result in results]
            history += [*entry.items, {"role": "user", "parts": parts}]
        case _:
            history += [*entry.items, *results]
    return body
