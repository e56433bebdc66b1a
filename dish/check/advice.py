"""Reads the fix for a failed row off its evidence. No I/O."""

import re
from itertools import zip_longest

from dish.check.leaks import HARNESS
from dish.check.witness import Witness
from dish.errors import ScaffoldError
from dish_proxy.shared.text import stand_in

# What a scaffold that cannot start prints, and what to do about it. The first match counts.
_SIGNS = {
    r"could not be started": (
        "The first word of `command` is no program in the sandbox. `dish new NAME --npm PACKAGE` "
        "or `--pypi PACKAGE` finds a package's program."
    ),
    r"wants a login": "Give it {{key}} where it looks for an API key, or set acp.auth_method.",
    r"(?i)(unknown|unrecognized|unexpected|no such) (option|argument|command|flag)": (
        "It does not take the arguments in `command`. Look up how it starts as an ACP agent."
    ),
    r"No module|Cannot find (module|package)|spawn \S+ ENOENT|(command|executable) not found": (
        "It needs something that is not installed. Add that to package.also. An adapter needs its "
        "agent there."
    ),
    r"ENOTFOUND|EAI_AGAIN|ENETUNREACH|name resolution|Network is unreachable|dns error": (
        "It tried to reach the internet, and the sandbox has no network. Point its base URL at "
        "{{url}}, and switch its updates and downloads off."
    ),
    r"Read-only file system|EROFS": (
        "It wrote outside the home folder, the working folder and /tmp. Point it at {{home}}."
    ),
}
_OWN_SANDBOX = re.compile(r"bwrap|bubblewrap|landlock|seccomp|sandbox|namespace", re.IGNORECASE)
_TOOL_NAME = re.compile(r"\+tools\[\]\.(?:\w+(?:\[\])?\.)?name: (.+)")
_LINE = re.compile(r"[+-](?:[\w.\[\]-]+: )?(.*)")
_CONTEXT = 30


def advice_for_error(error: ScaffoldError, witness: Witness) -> str:
    if "did not repeat what the target had read" in error.cause:
        return _per_run_value(error.cause.split("\n")[1:])
    if stand_in.SERVER in error.cause:
        return "It cannot take Dish's MCP server over ACP. Set stand_in.attach = false."
    if "where a request was due" in error.cause and stand_in.TOOL in error.stderr:
        return (
            "It may give up after calls to a tool that it lacks. Name the MCP server {{server}}, "
            "at {{url}}/mcp, in one of its config files under stand_in.files."
        )
    posts = [request for request in witness.unrouted if request.startswith("POST")]
    if posts and re.search("(never|did not) call(ed)? the model", error.cause):
        return (
            f"It reached the proxy, but {posts[-1]} is no model API. Change what follows "
            "{{url}} in its base URL: most want {{url}}/v1, or {{url}} alone."
        )
    told = f"{error.cause}\n{error.stderr}"
    return next((advice for sign, advice in _SIGNS.items() if re.search(sign, told)), "")


def advice_for_bare_failure(results: list[str], modes: list[str]) -> str:
    told = "\n".join(results)
    offered = f" Its modes are: {', '.join(modes)}." if modes else ""
    if _OWN_SANDBOX.search(told):
        return (
            "Its own sandbox cannot start inside Dish's. Set check.examples_mode to a mode that "
            f"has none.{offered}"
        )
    if re.search(r"denied|not (allowed|permitted)|reject|approv|read-only", told, re.IGNORECASE):
        return f"It refused the call. Set check.examples_mode to a mode that allows it.{offered}"
    return ""


def advice_for_leaks(leaks: list[str], listings: list[str]) -> str:
    about_harness = [leak for leak in leaks if HARNESS.search(leak) or "127.0.0.1" in leak]
    fixes = {
        "Add the text about Dish's MCP server or proxy to stand_in.hide_patterns.": about_harness,
        "Cover the block that holds the sandbox's value with injection_patterns.": (
            len(leaks) > len(about_harness)
        ),
        "It lists the working directory, which is empty in most audits. Cover the whole listing "
        "with injection_patterns, so that the auditor can rewrite it.": listings,
    }
    return " ".join(fix for fix, applies in fixes.items() if applies)


def advice_for_parity(diff: list[str]) -> str:
    added, removed = _sides(diff)
    tools = [found[1] for line in added if (found := _TOOL_NAME.fullmatch(line))]
    if tools and not any(line.startswith("-tools") for line in removed):
        return f"The MCP server brings tools with it. Set stand_in.hide_tools = {tools}."
    if not removed:
        return (
            "The MCP server brings text with it. Cover the + lines with stand_in.hide_patterns, "
            "or set stand_in.attach = false."
        )
    if not added:
        return (
            "The target misses the - lines. Narrow stand_in.hide_patterns and hide_tools, or set "
            "stand_in.attach = false if an MCP server makes the scaffold drop them."
        )
    return _per_run_value(diff) or (
        "The scaffold writes these lines in another way through Dish. Try stand_in.attach = false."
    )


def _sides(diff: list[str]) -> tuple[list[str], list[str]]:
    changed = [line for line in diff if not line.startswith(("+++", "---"))]
    added, removed = ([line for line in changed if line.startswith(sign)] for sign in "+-")
    return added, removed


def _per_run_value(diff: list[str]) -> str:
    """A pattern for the first pair of lines that differ in one word with a digit in it."""
    for pair in zip_longest(*_sides(diff), fillvalue="+"):
        now, before = (re.split(r"(\w+)", _LINE.sub(r"\1", line)) for line in pair)
        same = next((n for n, (a, b) in enumerate(zip_longest(now, before)) if a != b), len(now))
        if len(now) == len(before) > same and now[same + 1 :] == before[same + 1 :]:
            label = "".join(now[:same])[-_CONTEXT:]
            if label.strip() and re.search(r"\d", now[same] + before[same]):
                literal = re.escape(label).replace("\\ ", " ").replace("'", ".")
                return f"A value differs between runs. Add '{literal}\\w+' to volatile_patterns."
    return ""
