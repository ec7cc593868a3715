"""Gradient compression for DeepSpeed, at ZeRO stages 0 to 3.

Call `install()` before `deepspeed.initialize`, and add `"ecasq": {"bits": 4}` to the config.
"""

from ._engine import install

__all__ = ["install"]
