"""A copy of a model whose provider call is ours. Inspect still logs, limits and retries it."""

import copy
from typing import Any

from inspect_ai.model import Model

from dish import internals


def with_api(model: Model, **methods: Any) -> Model:
    """The model itself may serve other roles too, so it is left as it is."""
    api = copy.copy(model.api)
    vars(api).update(methods, refresh_credentials=model.api.refresh_credentials)
    copied = copy.copy(model)
    copied.api = api
    eval_wide, receiver = internals.eval_wide_config()
    if model is receiver:
        copied.config = model.config.merge(eval_wide)
    return copied
