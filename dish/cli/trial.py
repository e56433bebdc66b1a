"""`dish check --target`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from dish.cli.models import named_model

if TYPE_CHECKING:
    from dish.check.rows import Row
    from dish.models.answering import Route
    from dish.runtimes.base import Image

# An audit waits out a provider's bad minutes. A trial should say so at once.
_MAX_RETRIES = 1


def options[F: Callable[..., Any]](command: F) -> F:
    target = click.option(
        "--target",
        metavar="PROVIDER/MODEL",
        help="Try this model instead, with a few real calls and your own key. Takes what "
        "--model-role target= takes.",
    )
    route = click.option(
        "--route",
        type=click.Choice(["auto", "forward", "translate"]),
        default="auto",
        help="The route to the --target.",
    )
    return target(route(command))


async def run(
    image: "Image", spec: str, name: str | None, route: "Route", show: Callable[["Row"], None]
) -> tuple[str, list["Row"]]:
    """Returns the model name that the scaffold was told, and the rows."""
    from dish.check.trial import try_target
    from dish.models.answering import model_name

    async with named_model("--target", spec, _MAX_RETRIES) as target:
        name = (name or model_name(target)).rpartition("/")[2]
        return name, await try_target(image, name, target, route, show)
