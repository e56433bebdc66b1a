"""Lets Docker builds and pulls go on when a credential helper is missing or has expired.

The SDK asks every helper in the user's config before any build, and gives up if one fails.
"""

import warnings
from typing import Any

from docker import DockerClient, auth
from docker.credentials import CredentialsNotFound, Store, StoreError

from dish.console import say_once


class _ForgivingStore(Store):
    def get(self, server: str | bytes) -> Any:
        try:
            return super().get(server)  # type: ignore[no-untyped-call]
        except CredentialsNotFound:
            raise
        except (StoreError, ValueError) as error:
            self._report(error)
            raise CredentialsNotFound from None

    def list(self) -> Any:
        try:
            return super().list()  # type: ignore[no-untyped-call]
        except (StoreError, ValueError) as error:
            self._report(error)
            return {}

    def _report(self, error: Exception) -> None:
        say_once(
            f"going on without {self.program}, which failed: {' '.join(str(error).split())} If an "
            "image needs a login, run `docker login`, or take the helper out of Docker's config."
        )


class _ForgivingConfig(auth.AuthConfig):
    def _get_store_instance(self, name: str) -> Store:
        with warnings.catch_warnings(action="ignore"):  # that it is missing is said on use
            return _ForgivingStore(name)


def forgive_helpers(client: DockerClient) -> None:
    api: Any = client.api  # the SDK has no public way to set a client's logins
    api._auth_configs = _ForgivingConfig(auth.load_config())
