"""The solver's kernels: native if the extension loads, otherwise plain numpy."""

import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import _solver as active
else:
    try:
        from . import _solver as active
    except ImportError as error:
        from . import plain as active

        warnings.warn(
            f"ecasq-comm's native solver did not load ({error}), so a much slower numpy version "
            "runs. Reinstall the package with a C++17 compiler on the path.",
            RuntimeWarning,
            stacklevel=2,
        )

__all__ = ["active"]
