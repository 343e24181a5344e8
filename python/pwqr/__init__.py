"""A ThreadPoolExecutor that chooses its own size."""

from ._executor import ThreadPoolExecutor, install
from ._kinds import labelled
from ._native import report_overload

__all__ = ["ThreadPoolExecutor", "install", "labelled", "report_overload"]
