"""Adapters between training frameworks and the exchange. None of those is imported here."""

from .ddp import ECASQState, ecasq_hook, register

__all__ = ["ECASQState", "ecasq_hook", "register"]
