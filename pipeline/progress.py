"""How the driver tells a front end what it is doing."""


class Progress:
    """Ignores everything; the command line overrides it."""

    def update(self, stage: str, detail: str = "", fraction: float | None = None) -> None:
        """`fraction` is the share of the stage that is done, where that is known."""
