"""Whatever keeps a Dask cluster in workers."""


class WorkerSupply:
    """Does nothing, as is right for a cluster that somebody else runs."""

    def tend(self, worker_names: list[str]) -> None:
        """Is given the live workers' names now and then, so that it can replace the lost."""

    def pass_finished(self) -> None:
        """Is told of progress, so that it can bound the retries that bring none."""

    def obstacles(self) -> list[str]:
        """What is known of why workers have not come, in sentences."""
        return []
