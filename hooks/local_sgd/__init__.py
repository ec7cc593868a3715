"""DiLoCo and local SGD with compressed rounds, for torch's `PostLocalSGDOptimizer`."""

from ._averager import ECASQAverager

__all__ = ["ECASQAverager"]
