"""How a channel's points follow one another, as their probes' `--after` says."""

from collections.abc import Mapping

from sqlalchemy import Connection, select

from farend_collector.store.schema import points, runs

_LONGEST_PROBLEM = 240


class Hops:
    """One channel's. A point that is in a loop, or after an unknown one, has none before it."""

    def __init__(self, after: Mapping[str, str | None]) -> None:
        """`after` has every point of the channel."""
        self._after = after

    @classmethod
    def read(cls, connection: Connection, channel_id: int) -> "Hops":
        query = select(points.c.name, runs.c.after_point).where(points.c.channel_id == channel_id)
        rows = connection.execute(query.join_from(points, runs, runs.c.id == points.c.run_id))
        return cls(dict(rows.all()))

    def __contains__(self, point: str) -> bool:
        """Whether it names another point, or is named."""
        return bool(self._after.get(point)) or point in self._after.values()

    def before(self, point: str) -> list[str]:
        """The earlier points of its route, from the one nearest to the input."""
        walked = self._walk(point)
        if (again := self._after.get(walked[-1])) in walked:
            walked = walked[: walked.index(again) + 1]
        return walked[:0:-1]

    def routes(self) -> list[list[str]]:
        """One for each last point. They share their first points where a chain branches."""
        earlier = {point: self.before(point) for point in sorted(self._after)}
        followed = {name for names in earlier.values() for name in names}
        return [[*names, last] for last, names in earlier.items() if names and last not in followed]

    def problem(self, point: str) -> str | None:
        """Why its `--after` cannot be followed."""
        after = self._after.get(point)
        if after is None or self.before(point):
            return None
        if after in self._after:
            loop = " after ".join(map(repr, [*self._walk(point), point]))
            text = f"--after is ignored, since it makes a loop: {loop}"
        else:
            text = f"--after is ignored until the channel has a point {after!r}"
            if others := sorted(self._after.keys() - {point}):
                text += f". Its others are {', '.join(map(repr, others))}"
        return text + "." if len(text) < _LONGEST_PROBLEM else text[: _LONGEST_PROBLEM - 1] + "…"

    def _walk(self, point: str) -> list[str]:
        """Towards the input, until a name is unknown or comes again."""
        walked = [point]
        while (name := self._after.get(walked[-1])) and name in self._after and name not in walked:
            walked.append(name)
        return walked
