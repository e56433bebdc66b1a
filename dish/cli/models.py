"""Turns a model's name on the command line into the model."""

from typing import TYPE_CHECKING

from dish.errors import SetupError

if TYPE_CHECKING:
    from inspect_ai.model import Model


def named_model(option: str, spec: str, max_retries: int) -> "Model":
    """The model that `option` names. `max_retries` holds unless `spec` sets its own."""
    from inspect_ai.model import GenerateConfig

    from dish import internals

    try:
        named = internals.model_from_command_line(spec)
    except Exception as error:  # a missing key or package, a bad name or setting
        raise SetupError(f"{option} {spec} cannot be used. {error}") from None
    named.config = GenerateConfig(max_retries=max_retries).merge(named.config)
    return named
