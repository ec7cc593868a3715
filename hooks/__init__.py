"""Adapters between training frameworks and the exchange. Only DDP's is imported here."""

from .ddp import ECASQState, ecasq_hook, register

__all__ = ["ECASQState", "ecasq_hook", "register"]
