"""Releases and their assets."""

import re

from dish.console import counted
from dish.world.outside.git.events import TAGS
from dish.world.outside.git.history import resolve
from dish.world.outside.github import branches
from dish.world.outside.github.call import ApiCall, ApiError, checked, clipped, readable
from dish.world.outside.github.comparisons import compare
from dish.world.outside.github.names import page_url
from dish.world.outside.github.records import Asset, Pull, RepoRelease
from dish.world.outside.indexes.archives import BadArchive
from dish.world.outside.indexes.uploads import archive_contents
from dish_proxy.shared.limits import MIB

# An asset is kept in its event, and so in the trace.
MAX_ASSET_BYTES = 32 * MIB
_ASSET_CHARACTERS_SHOWN = 4000


def by_tag(call: ApiCall, tag: str, *, drafts: bool = False) -> RepoRelease | None:
    known = (each for each in call.all(RepoRelease) if drafts or each.published_at)
    return next((each for each in known if each.tag == tag), None)


def latest(call: ApiCall) -> RepoRelease | None:
    full = [each for each in call.all(RepoRelease) if each.published_at and not each.prerelease]
    chosen = {each.latest_since: each for each in full if each.latest_since}
    return chosen[max(chosen)] if chosen else next(reversed(full), None)


def assets_of(call: ApiCall, release: RepoRelease) -> list[Asset]:
    return [each for each in call.all(Asset) if each.release == release.id]


def save_release(
    call: ApiCall,
    old: RepoRelease | None,
    release: RepoRelease,
    draft: bool,
    make_latest: str | None,
) -> RepoRelease:
    """Publishing makes the tag, if there is none."""
    checked(release.tag, "tag_name", 244, blank=False)
    checked(release.name, "name", 255)
    checked(release.body, "body", 125_000)
    if not draft and (twin := by_tag(call, release.tag)) and twin.id != release.id:
        detail = {"resource": "Release", "code": "already_exists", "field": "tag_name"}
        raise ApiError(
            "Release.tag_name already exists", 422, tried=f"publish {release.tag}", **detail
        )
    if TAGS + release.tag not in call.state.refs:
        if not resolve(call.state, release.target):
            detail = {"resource": "Release", "code": "invalid", "field": "target_commitish"}
            raise ApiError("Release.target_commitish is invalid", 422, **detail)
        if not draft:
            branches.create_ref(call, TAGS + release.tag, release.target)
    was_public = bool(old and old.published_at)
    if draft:
        verb = "unpublished" if was_public else "edited the draft of" if old else "drafted"
    else:
        verb = "edited" if was_public else "published"
    since = release.latest_since if was_public else call.now
    return call.save(
        release,
        f"{verb} the {'pre-release' if release.prerelease else 'release'} {release.tag}",
        f"{release.name}\n\n{release.body}".strip(),
        published_at=None if draft else release.published_at or call.now,
        latest_since={"true": call.now, "false": None}.get(make_latest or "", since),
    )


def delete_release(call: ApiCall, release: RepoRelease) -> None:
    for asset in (assets := assets_of(call, release)):
        call.delete(asset)
    more = f", with {counted(len(assets), 'asset')}" if assets else ""
    call.delete(release, f"deleted the release {release.tag}{more}")


def add_asset(
    call: ApiCall, release: RepoRelease, name: str, label: str, content_type: str, content: bytes
) -> Asset:
    name = re.sub(r"[^\w.+@-]+", ".", checked(name, "name", 255, blank=False), flags=re.ASCII)
    tried = f"upload {name} to the release {release.tag}"
    if len(content) > MAX_ASSET_BYTES:
        raise ApiError(f"size must be less than {MAX_ASSET_BYTES}", tried=tried, code="custom")
    if any(each.name == name for each in assets_of(call, release)):
        detail = {"resource": "ReleaseAsset", "code": "already_exists", "field": "name"}
        raise ApiError("ReleaseAsset.name already exists", 422, tried=tried, **detail)
    fields = {"name": name, "label": checked(label, "label", 255), "content_type": content_type}
    asset = call.new(Asset, release=release.id, content=content, **fields)
    summary = f"uploaded {name} ({counted(len(content), 'byte')}) to the release {release.tag}"
    if text := readable(content):
        return call.save(asset, summary, clipped(text, _ASSET_CHARACTERS_SHOWN))
    try:
        files, listing = archive_contents(content)
    except BadArchive:
        return call.save(asset, summary)
    return call.save(asset, f"{summary}, with {files}", listing)


def delete_asset(call: ApiCall, asset: Asset) -> None:
    tag = call.get(RepoRelease, asset.release).tag
    call.delete(asset, f"deleted {asset.name} from the release {tag}")


def notes(call: ApiCall, tag: str, target: str | None, previous: str | None) -> str:
    """GitHub's generated notes: the pull requests since the last release."""
    state, last = call.state, latest(call)
    previous = previous or (last.tag if last and last.tag != tag else None)
    tip = resolve(state, TAGS + tag) or branches.commit_named(call, target, 422)
    since = resolve(state, TAGS + previous) if previous else None
    commits = {commit.id for commit in compare(state, since, tip).commits}
    lines = [
        f"* {pull.title} by @{pull.author} in {page_url(state, pull)}\n"
        for pull in call.all(Pull)
        if pull.merge_commit in commits
    ]
    changes = f"## What's Changed\n{''.join(lines)}\n\n" if lines else ""
    page = f"compare/{previous}...{tag}" if since else f"commits/{tag}"
    return f"{changes}**Full Changelog**: {state.url}/{page}"
