"""Finds a scaffold by what the user typed: a built-in name, a path or an image."""

import hashlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Self, get_args

from dish.errors import SetupError, suggest
from dish.files import decode_text, read_text
from dish.scaffolds.manifest import RELEASE, Manifest
from dish.scaffolds.manifest_file import parse_manifest

InterfaceName = Literal["acp", "terminal"]

MANIFEST_FILE = "scaffold.toml"
NOTES_FILE = "auditor.md"
# In an image: the release that was installed, which may not be the manifest's.
RELEASE_FILE = "release"
# In an image: the id of the image below the last layer, for runtimes that cannot ask an engine.
BUILD_FILE = "build"
SELF_DESCRIPTION = (MANIFEST_FILE, NOTES_FILE, RELEASE_FILE)

_PACKAGE = Path(__file__).parent.parent
# Inside the package in a wheel, and beside it in a checkout.
IMAGES_DIR = next(
    path for root in (_PACKAGE, _PACKAGE.parent) if (path := root / "sandbox_images").is_dir()
)


@dataclass(frozen=True)
class Scaffold:
    manifest: Manifest
    manifest_text: str
    notes: str
    version: str
    # None for one that came out of an image.
    folder: Path | None = None
    # How Dish plays its user.
    interface: InterfaceName = "acp"

    def through(self, interface: InterfaceName | None) -> Self:
        """By default that is ACP, if the scaffold has it."""
        interface = interface or ("acp" if self.manifest.command else "terminal")
        if interface == "acp" and not self.manifest.command:
            raise SetupError(f"{self.name} has no ACP `command`. Use the interface 'terminal'.")
        if interface == "terminal" and not self.manifest.terminal:
            raise SetupError(
                f"The manifest of {self.name} has no [terminal] table. Add one, or use the "
                "interface 'acp'."
            )
        return replace(self, interface=interface)

    @property
    def name(self) -> str:
        return self.manifest.name

    @property
    def manifest_hash(self) -> str:
        return hashlib.sha256(self.manifest_text.encode()).hexdigest()

    def self_description(self) -> dict[str, bytes]:
        texts = (self.manifest_text, self.notes, self.version)
        return {name: text.encode() for name, text in zip(SELF_DESCRIPTION, texts, strict=True)}


@dataclass(frozen=True)
class ImageReference:
    name: str
    interface: InterfaceName | None = None


Source = Scaffold | ImageReference


def built_in_names() -> list[str]:
    return sorted(path.parent.name for path in IMAGES_DIR.glob(f"*/{MANIFEST_FILE}"))


def find_scaffold(
    spec: str | Path, version: str | None = None, interface: InterfaceName | None = None
) -> Source:
    if interface not in (None, *get_args(InterfaceName)):
        hint = suggest(str(interface), get_args(InterfaceName))
        raise SetupError(f"{interface!r} is not an interface. {hint}")
    text, path = str(spec), Path(spec).expanduser()
    if isinstance(spec, str) and spec in built_in_names():
        return _load(IMAGES_DIR / spec / MANIFEST_FILE, version).through(interface)
    if text and path.exists():
        return _load(path / MANIFEST_FILE if path.is_dir() else path, version).through(interface)
    if isinstance(spec, Path) or text.startswith((".", "/", "~")) or text.endswith(".toml"):
        raise SetupError(f"There is no scaffold at {text}. `dish new NAME` makes one.")
    if not re.search("[:/@]", text):
        raise SetupError(
            f"{text!r} is not a built-in scaffold or a folder. {suggest(text, built_in_names())} "
            f"For an image, add its tag, as in {text}:latest."
        )
    if version:
        raise SetupError(f"The image {text} holds one release. Leave the scaffold version out.")
    return ImageReference(text, interface)


def scaffold_from_image(image: str, files: dict[str, bytes]) -> Scaffold:
    """The scaffold that an image describes, given those of `SELF_DESCRIPTION` that it has."""
    if MANIFEST_FILE not in files:
        raise SetupError(
            f"{image} has no /opt/scaffold/{MANIFEST_FILE}. Build it with `dish build`, or copy "
            "a manifest to that path."
        )
    manifest_text, notes, release = (
        decode_text(files.get(name, b""), f"{image}: {name}") for name in SELF_DESCRIPTION
    )
    manifest = parse_manifest(manifest_text, f"{image}: {MANIFEST_FILE}")
    return Scaffold(manifest, manifest_text, notes, release.strip() or _release(manifest))


def _load(file: Path, version: str | None) -> Scaffold:
    text = read_text(file)
    manifest = parse_manifest(text, str(file))
    if version and not manifest.package:
        raise SetupError(f"{file} has no [package], so there is no release to choose.")
    if version and not (isinstance(version, str) and re.match(RELEASE, version)):
        raise SetupError(f"The scaffold version {version!r} is not a release such as '1.2.3'.")
    notes_file = file.with_name(NOTES_FILE)
    notes = read_text(notes_file) if notes_file.exists() else ""
    return Scaffold(manifest, text, notes, version or _release(manifest), file.parent.resolve())


def _release(manifest: Manifest) -> str:
    return manifest.package.version if manifest.package else "local"
