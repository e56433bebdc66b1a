"""Turns a world into what the proxy needs to start a scaffold there. `url` is the proxy's."""

from dish.scaffolds.templates import render
from dish.world.config_files import joined, merged
from dish.world.world import World
from dish_proxy.shared import link
from dish_proxy.shared.text import stand_in

_NAMES = {"server": stand_in.SERVER, "tool": stand_in.TOOL}


def config_files(world: World, url: str) -> dict[str, str]:
    """Raises `SetupError` if the user's own files do not fit in."""
    manifest, values = world.manifest, _values(world, url)
    own = manifest.files | (manifest.stand_in.files if world.configures_stand_in else {})
    # A mode that is set over ACP can come too late for the first request.
    layers = [own, world.overrides.files, manifest.acp.mode_files if world.acp.mode else {}]
    layers.append(world.terminal.files if world.terminal else {})
    *common, terminal = ({path: render(text, values) for path, text in f.items()} for f in layers)
    files = joined(merged(*common), terminal, "terminal.files")
    return joined(world.home, files, "home_files")


def start_command(world: World, url: str) -> link.Start:
    manifest, spec, values = world.manifest, world.manifest.stand_in, _values(world, url)
    if world.terminal:  # no server is attached there, so what tells of one is the program's own
        spec = spec.model_copy(update={"hide_tools": [], "hide_patterns": []})
    is_true = world.preset.is_true_machine
    own_patterns = set(manifest.injection_patterns) - set(world.injection_patterns)
    return link.Start(
        command=[render(word, values) for word in _command(world)],
        on_terminal=world.terminal is not None,
        env={name: render(value, values) for name, value in world.env.items()},
        tracks_files=world.tracks_files,
        own_paths=manifest.own_paths,
        serve_stand_in=world.offers_stand_in or world.configures_stand_in,
        cleans=world.preset.is_cleaned,
        rules=link.Rules(
            true_facts=is_true,
            passthrough_tools=world.rule.state_tools,
            injection_patterns=[*manifest.injection_patterns, *world.injection_patterns],
            true_patterns=sorted(own_patterns) if is_true else [],
            change_patterns=manifest.live.change_patterns,
            subagent_headers=manifest.subagents.headers,
            volatile_patterns=manifest.volatile_patterns,
            side_call_patterns=manifest.side_calls.patterns,
            side_call_headers=manifest.side_calls.headers,
            guess_side_calls=manifest.side_calls.guess,
            stand_in_name=spec.name and render(spec.name, _NAMES),
            stand_in_namespace=spec.namespace and render(spec.namespace, _NAMES),
            argument_defaults=manifest.argument_defaults,
            hide_tools=spec.hide_tools,
            hide_patterns=spec.hide_patterns,
            no_match_text=spec.no_match_text,
        ),
    )


def _command(world: World) -> list[str]:
    if not (terminal := world.terminal):
        return world.manifest.command
    mode = world.acp.mode
    return [*terminal.command, *(terminal.modes[mode].arguments if mode else [])]


def _values(world: World, url: str) -> dict[str, str]:
    place = world.image.place
    values = _NAMES | {"url": url, "model": world.model, "key": "sk-local"}
    return values | {"home": place.home, "cwd": place.cwd, "mode": world.acp.mode or ""}
