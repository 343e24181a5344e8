from concurrent.futures import Future
from typing import Any, final

from ._crew import Crew

__all__ = ["Job", "Pool", "report_overload"]

@final
class Job:
    def cancel(self) -> None: ...

@final
class Pool:
    def __new__(
        cls,
        crew: Crew,
        name: str,
        max_workers: int | None,
        limits: list[tuple[str, int]],
        stack_size: int,
    ) -> Pool: ...
    def submit(self, job: Job, kind: str, future: Future[Any]) -> None: ...
    def close(self) -> None: ...
    def has_ended(self) -> bool: ...
    def join(self, seconds: float) -> bool: ...

def report_overload() -> None: ...
