"""Which worker each task of a pass prefers."""

from collections.abc import Mapping, Sequence


def assign_homes(before: Sequence[str | None], threads: Mapping[str, int]) -> list[str]:
    """A worker for each task, even by threads, moving as few as it can from where they were
    `before`: a task that moves leaves its cached tiles behind."""
    tasks: dict[str, list[int]] = {address: [] for address in sorted(threads)}

    def load(address: str, more: int = 0) -> float:
        return (len(tasks[address]) + more) / threads[address]

    def roomiest() -> str:
        return min(tasks, key=lambda address: load(address, more=1))

    homeless: list[int] = []
    for task, home in enumerate(before):
        (tasks[home] if home is not None and home in tasks else homeless).append(task)
    for task in homeless:
        tasks[roomiest()].append(task)
    while load(busiest := max(tasks, key=load)) > load(taker := roomiest(), more=1):
        tasks[taker].append(tasks[busiest].pop())
    homes = {task: address for address, own in tasks.items() for task in own}
    return [homes[task] for task in range(len(before))]
