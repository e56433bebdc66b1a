"""Which scaffold a command starts, where its requests go, and how to send them to the relay."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import SplitResult, urlsplit

from dish.errors import SetupError
from dish.record.settings import Setting, Settings
from dish.scaffolds.catalog import Scaffold, built_in_names, find_scaffold
from dish.scaffolds.manifest import BaseUrl, Manifest, RecordHints
from dish.scaffolds.templates import VARIABLE, render
from dish.world.config_files import merged

LOOPBACK = "127.0.0.1"
_PROXIES = ("http_proxy", "https_proxy", "all_proxy")


@dataclass(frozen=True)
class Upstream:
    url: SplitResult
    # Where that comes from, for the user.
    source: str
    # How the scaffold takes another.
    way: BaseUrl
    provider: str

    @property
    def origin(self) -> str:
        """All of the URL that is sure to hold no credential."""
        return f"{self.url.scheme}://{self.url.netloc.rpartition('@')[2]}"

    def rerouted(
        self, record: RecordHints, command: Sequence[str], environment: Mapping[str, str], port: int
    ) -> tuple[list[str], dict[str, str]]:
        """The command and its environment. Of the base URL, only the scheme and the host change."""
        login, at, _ = self.url.netloc.rpartition("@")
        url = self.url._replace(scheme="http", netloc=f"{login}{at}{LOOPBACK}:{port}").geturl()
        values = {"url": url, "provider": self.provider}
        added = {name: render(template, values) for name, template in self.way.env.items()}
        # The user's own value stays, but for the URL.
        kept = {name: environment[name] for name in added.keys() & environment.keys()}
        changed = merged(kept, added) | {n: v for n, v in kept.items() if url not in added[n]}
        changed |= {self.way.variable: url} if self.way.variable else {}
        after = (_program_in(command, record) or 0) + 1
        arguments = [render(word, values) for word in self.way.arguments]
        return (
            [*command[:after], *arguments, *command[after:]],
            {**environment, **changed, **_past_any_proxy(environment)},
        )


def manifest_for(command: Sequence[str], scaffold: str | None) -> Manifest:
    if scaffold:
        source = find_scaffold(scaffold)
        if not isinstance(source, Scaffold) or not source.manifest.record.base_urls:
            raise SetupError(
                f"{scaffold} does not say how it takes a base URL. Give a folder whose manifest "
                "has [[record.base_urls]], as in the manual's manifest.md."
            )
        return source.manifest
    manifests = [
        s.manifest for s in map(find_scaffold, built_in_names()) if isinstance(s, Scaffold)
    ]
    for word in command:
        for manifest in manifests:
            if _program_in([word], manifest.record) is not None:
                return manifest
    known = ", ".join(manifest.record.programs[0] for manifest in manifests)
    raise SetupError(
        f"Dish does not know which agent {command[0]!r} starts. It knows {known}. Name a built-in "
        "scaffold or a manifest's folder with --scaffold."
    )


def find_upstream(manifest: Manifest, settings: Settings, given: str | None) -> Upstream:
    """`given` is the user's `--upstream`."""
    record = manifest.record
    provider = _name_in(settings, record.provider) if record.provider else ""
    ways = [
        way
        for way in record.base_urls
        if all(_name_in(settings, key) == value for key, value in way.when.items())
        and (provider or "provider" not in VARIABLE.findall(repr(way)))
    ]
    found = ((way, _url_by(way, settings, provider)) for way in ways)
    way, setting = next((pair for pair in found if pair[1]), (next(iter(ways), None), None))
    setting = Setting(given, "--upstream") if given else setting
    if way is None or setting is None:
        places = [place for each in record.base_urls if (place := each.variable or each.setting)]
        raise SetupError(
            f"Dish can record {manifest.name} only if it has a base URL of your own, and found "
            f"none. Set {' or '.join(dict.fromkeys(places))}, or give --upstream URL."
        )
    if setting.is_projects:
        raise SetupError(
            f"{setting.source} sets a base URL. A project's file could send your key anywhere, so "
            "Dish does not take it from there. If you trust it, give that URL as --upstream."
        )
    return Upstream(_checked(setting), setting.source, way, provider)


def _name_in(settings: Settings, key: str) -> str:
    setting = settings.setting(key)
    return setting.value.partition("/")[0] if setting else ""


def _url_by(way: BaseUrl, settings: Settings, provider: str) -> Setting | None:
    return (
        (settings.variable(way.variable) if way.variable else None)
        or (settings.setting(render(way.setting, {"provider": provider})) if way.setting else None)
        or (Setting(way.default, "the default") if way.default else None)
    )


def _checked(setting: Setting) -> SplitResult:
    try:
        url = urlsplit(setting.value.strip())
        if url.scheme in ("http", "https") and url.hostname and url.port != 0:
            return url
    except ValueError:
        pass
    raise SetupError(
        f"The base URL from {setting.source} is not one such as https://gateway.example/v1. "
        "Give the real one as --upstream."
    )


def _program_in(command: Sequence[str], record: RecordHints) -> int | None:
    """Its place in a command, which may begin with a launcher, as in `npx @vendor/agent@1.2`."""
    names = (re.sub(r"(@.*|\.js)$", "", posixpath.basename(word)) for word in command)
    return next((n for n, name in enumerate(names) if name in record.programs), None)


def _past_any_proxy(environment: Mapping[str, str]) -> dict[str, str]:
    """A company's proxy cannot reach this machine's loopback. The relay goes through it instead."""
    if not any(value for name, value in environment.items() if name.lower() in _PROXIES):
        return {}
    either = environment.get("no_proxy") or environment.get("NO_PROXY") or ""
    lists = {name: environment.get(name) or either for name in ("no_proxy", "NO_PROXY")}
    return {n: f"{hosts},{LOOPBACK}".lstrip(",") for n, hosts in lists.items() if hosts != "*"}
