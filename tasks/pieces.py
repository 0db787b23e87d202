"""Cuts a count into even pieces."""

from itertools import pairwise


def even_ranges(count: int, pieces: int) -> list[range]:
    """0 to `count`, in at most so many pieces, none of them empty unless `count` is 0."""
    pieces = max(1, min(pieces, count))
    return [range(*ends) for ends in pairwise(count * n // pieces for n in range(pieces + 1))]


def even_pieces(count: int, longest: int) -> list[tuple[int, int]]:
    """The ends of as few pieces as that length allows. There is none if `count` is 0."""
    return [(own.start, own.stop) for own in even_ranges(count, -(-count // longest)) if own]
