"""Working on many seconds as one array, since NumPy's cost for each call outweighs a second's data.

A result must not depend on which other seconds came with it. So floats are summed only along a
last, contiguous axis, and never by BLAS, whose order of summing depends on the number of rows.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item")
Found = TypeVar("Found")

_MOST_BYTES = 200_000
"""Of features in one array, so that the floats made from them stay in the processor's cache."""


def by_likeness(
    items: Sequence[Item],
    shape: Callable[[Item], tuple[int, Hashable]],
    work: Callable[[list[Item]], Iterable[Found]],
) -> list[Found]:
    """A result for each item. `work` is given items of one `shape`, which begins with its bytes."""
    groups = defaultdict(list)
    for place, item in enumerate(items):
        groups[shape(item)].append(place)
    found: dict[int, Found] = {}
    for (size, _), places in groups.items():
        most = 1 + _MOST_BYTES // max(size, 1)
        for first in range(0, len(places), most):
            some = places[first : first + most]
            found.update(zip(some, work([items[place] for place in some]), strict=True))
    return [found[place] for place in range(len(items))]
