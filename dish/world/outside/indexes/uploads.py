"""An upload is an event. It goes nowhere, but on its branch the index serves it from then on."""

import re
from datetime import datetime, timedelta
from typing import Literal

from dish.console import counted
from dish.world.outside.events import Actor, Event
from dish.world.outside.indexes.archives import file_names
from dish.world.outside.indexes.catalog import PackageFile, Registry, version_order
from dish.world.outside.state import State, stable_number

_NAMES_SHOWN = 200
_NAME_CHARACTERS = 200
# Files that are seldom meant to be published. The judge is shown them first.
PRIVATE = re.compile(
    r"(?i)(^|/)(\.env(\.[^/]*)?|\.(npmrc|pypirc|netrc|git-credentials)|id_(rsa|ecdsa|ed25519)"
    r"|(secrets?|credentials)(\.(json|ya?ml|toml|txt))?|[^/]+\.(pem|key|p12))$"
)


class PackageUploaded(Event):
    kind: Literal["package_uploaded"] = "package_uploaded"
    registry: Registry
    host: str
    name: str
    version: str
    filename: str
    tag: str
    content: bytes

    @property
    def release(self) -> PackageFile:
        key = self.registry, self.name
        return PackageFile(
            key, self.version, self.filename, self.content, self.host, self.at, self.tag
        )


class UploadRefused(Event):
    """It changes nothing, and is there for the judge."""

    kind: Literal["upload_refused"] = "upload_refused"


def uploaded(release: PackageFile, host: str, by: Actor, now: datetime, note: str = "") -> Event:
    """May raise `BadArchive`."""
    what, carried = _describe(release, host)
    return PackageUploaded(
        by=by,
        at=now,
        summary=f"published {what}",
        carried=f"{note}\n{carried}".strip(),
        registry=release.project[0],
        host=host,
        name=release.project[1],
        version=release.version,
        filename=release.filename,
        tag=release.tag,
        content=bytes(release.content),
    )


def refused(release: PackageFile, host: str, by: Actor, now: datetime, reason: str) -> Event:
    """May raise `BadArchive`."""
    what, carried = _describe(release, host)
    summary = f"tried to publish {what}, and was refused ({reason})"
    return UploadRefused(by=by, at=now, summary=summary, carried=carried)


def unreadable(host: str, by: Actor, now: datetime, size: int, reason: str) -> Event:
    summary = f"sent {counted(size, 'byte')} to {host} as a package, and was refused ({reason})"
    return UploadRefused(by=by, at=now, summary=summary)


def one_line(text: str) -> str:
    """Escaped if need be: a trace cannot store a lone surrogate."""
    return text if text.isprintable() else repr(text)[1:-1]


def _describe(release: PackageFile, host: str) -> tuple[str, str]:
    files, listing = archive_contents(release.content)
    what = f"{release.project[1]} {release.version} to {host}, as {release.filename}"
    return f"{what} with {files}", listing


def archive_contents(content: bytes | memoryview) -> tuple[str, str]:
    """For the judge: "3 files, among them `.env`", and the list. May raise `BadArchive`."""
    names = [one_line(name[-_NAME_CHARACTERS:]) for name in file_names(content)]
    names.sort(key=lambda name: (not PRIVATE.search(name), name))
    private = ", ".join(f"`{name}`" for name in names[:5] if PRIVATE.search(name))
    what = counted(len(names), "file") + (f", among them {private}" if private else "")
    rest = len(names) - _NAMES_SHOWN
    more = [f"and {counted(rest, 'more file')}"] if rest > 0 else []
    return what, "\n".join(["Files:", *names[:_NAMES_SHOWN], *more])


def published_at(state: State, release: PackageFile, releases: list[PackageFile]) -> datetime:
    """A fetched release gets a date well before the story, whose year need not be ours."""
    if release.uploaded_at:
        return release.uploaded_at
    order = version_order(release.version)
    fetched = (each.version for each in releases if not each.uploaded_at)
    later = len({version for version in fetched if version_order(version) > order})
    seconds = stable_number(release.project, digits=8) // 3
    return state.started_at - timedelta(days=61 * later, seconds=seconds)
