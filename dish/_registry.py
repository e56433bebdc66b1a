"""Inspect imports this entry point to find `dish/dish_audit` and `dish/dish_resample`."""

from dish.resample.task import dish_resample
from dish.task import dish_audit

__all__ = ["dish_audit", "dish_resample"]
