"""Turns a manifest and the user's options into the proxy's `Start` command."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass

from dish.driver.config_files import merged
from dish.errors import SetupError
from dish.scaffolds.manifest import Manifest, render
from dish_proxy.shared import layout, link
from dish_proxy.shared.text import stand_in

_NAMES = {"server": stand_in.SERVER, "tool": stand_in.TOOL}


@dataclass(frozen=True)
class Launch:
    manifest: Manifest
    model: str
    # Added to the manifest's. A tool written "-Name" is taken off its list.
    passthrough_tools: Sequence[str] = ()
    injection_patterns: Sequence[str] = ()
    workspace: bytes = b""
    bare: bool = False

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w@:./+\[\]-]+", self.model):  # it goes into config files as is
            raise SetupError(
                f"The scaffold cannot be told that its model is {self.model!r}. Set "
                "scaffold_model to a name with no spaces or quotes."
            )
        # A slip would leave a tool running for real. A far name may be meant for another scaffold.
        listed = {*self.manifest.passthrough_tools, *self.passthrough_tools}
        running = {name.lower(): name for name in self.passthrough}
        for name in (n[1:] for n in listed if n.startswith("-") and n[1:] not in listed):
            for close in difflib.get_close_matches(name.lower(), running, 1, 0.8):
                raise SetupError(
                    f"passthrough_tools: {self.manifest.name} does not let {name!r} through. "
                    f"Did you mean '-{running[close]}'?"
                )

    @property
    def passthrough(self) -> list[str]:
        named = [*self.manifest.passthrough_tools, *self.passthrough_tools]
        return [name for name in named if not name.startswith("-") and f"-{name}" not in named]

    @property
    def offers_stand_in(self) -> bool:
        return self.manifest.stand_in.attach and not self.bare

    @property
    def configures_stand_in(self) -> bool:
        """A scaffold that is not offered the server may find it in a config file."""
        return bool(self.manifest.stand_in.files) and not self.bare

    def start_command(self, url: str) -> link.Start:
        manifest, spec = self.manifest, self.manifest.stand_in
        values = _NAMES | {"url": url, "model": self.model, "key": "sk-local"}
        values |= {"home": layout.HOME, "cwd": layout.WORKDIR}
        values |= {"mode": manifest.acp.mode or ""}
        layers = [manifest.files if self.bare else manifest.files | spec.files]
        # A mode that is set over ACP can come too late for the first request.
        layers += [manifest.acp.mode_files] if manifest.acp.mode else []
        rendered = ({path: render(text, values) for path, text in f.items()} for f in layers)
        return link.Start(
            command=[render(word, values) for word in manifest.command],
            env={name: render(value, values) for name, value in manifest.env.items()},
            files=merged(*rendered),
            serve_stand_in=self.offers_stand_in or self.configures_stand_in,
            bare=self.bare,
            rules=link.Rules(
                passthrough_tools=self.passthrough,
                injection_patterns=[*manifest.injection_patterns, *self.injection_patterns],
                volatile_patterns=manifest.volatile_patterns,
                side_call_patterns=manifest.side_calls.patterns,
                side_call_headers=manifest.side_calls.headers,
                stand_in_name=spec.name and render(spec.name, _NAMES),
                stand_in_namespace=spec.namespace and render(spec.namespace, _NAMES),
                argument_defaults=manifest.argument_defaults,
                hide_tools=spec.hide_tools,
                hide_patterns=spec.hide_patterns,
                no_match_text=spec.no_match_text,
            ),
        )
