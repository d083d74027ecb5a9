"""Run jobs that depend on one another, two at a time, and retry those that fail."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from graphlib import TopologicalSorter

JOBS = {
    "fetch": [],
    "configure": [],
    "compile": ["fetch", "configure"],
    "docs": ["fetch"],
    "test": ["compile"],
    "publish": ["test", "docs"],
}
FAILURES = {"fetch": 1, "publish": 5}


class Scheduler:
    def __init__(self, workers: int, attempts: int) -> None:
        self.free = asyncio.Semaphore(workers)
        self.attempts = attempts

    @asynccontextmanager
    async def worker(self, job: str) -> AsyncIterator[None]:
        async with self.free:
            print(f"start {job}")
            try:
                yield
            finally:
                print(f"end   {job}")

    async def run(self, job: str) -> None:
        async with self.worker(job):
            for attempt in range(self.attempts):
                await asyncio.sleep(0)
                if attempt >= FAILURES.get(job, 0):
                    return
                print(f"retry {job}")
            raise ConnectionError(f"{job} failed {self.attempts} times")


async def waves(jobs: dict[str, list[str]]) -> AsyncIterator[list[str]]:
    """Yield the jobs whose dependencies are done."""
    order = TopologicalSorter(jobs)
    order.prepare()
    while order.is_active():
        ready = sorted(order.get_ready())
        yield ready
        order.done(*ready)


async def main() -> None:
    scheduler = Scheduler(workers=2, attempts=2)
    try:
        async for wave in waves(JOBS):
            async with asyncio.TaskGroup() as group:
                for job in wave:
                    group.create_task(scheduler.run(job))
    except* ConnectionError as failures:
        print("gave up:", *failures.exceptions)


if __name__ == "__main__":
    asyncio.run(main())
