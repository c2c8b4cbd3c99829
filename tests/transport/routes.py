"""A route of three points whose seconds a test chooses."""

from farend_shared.protocol import State
from tests.control_room.chains import GOOD, Chain, Room

POINTS = ("encoder", "headend", "edge")
DOWN = "down"
"""In place of a second: the probe is not heard. A `State` is one that only its status tells."""


class Route(Room):
    """`delays_s` are the chain's, and `late_s` what each probe's own link adds."""

    def __init__(self, collector, document=None, *, delays_s=(0, 1, 2), late_s=(0, 0, 0), **chain):
        super().__init__(collector, document, point=POINTS[0], **chain)
        later = zip(POINTS[1:], POINTS, strict=False)
        self.chains = [self.chain]
        self.chains += [Chain(collector, point=one, after=after, **chain) for one, after in later]
        self._timing = delays_s, late_s
        self.inherited = set()
        """Each (point, kind, origin) that was shown at any time."""

    def run(self, *scripts, until_s=45):
        """A script for each point, by the source's seconds. It is good before and after."""
        for now_s in range(until_s):
            self.collector.clock.now_s += 1
            for chain, script, *timing in zip(self.chains, scripts, *self._timing, strict=True):
                t_s = now_s - sum(timing)
                show(chain, t_s, script[t_s - 3] if 0 <= t_s - 3 < len(script) else GOOD, timing[0])
            self.look()
            if now_s % 4 == 0:
                self.inherited |= {
                    (point.name, *item)
                    for point in self.collector.channel("news").points
                    if point.hop
                    for item in point.hop.inherited.items()
                }
        return [(alarm.point, alarm.kind) for alarm in reversed(self.alarms())]


def show(chain, t_s, shown, delay_s):
    if isinstance(shown, State):
        chain.report(shown)
    elif shown is not DOWN:
        chain.report()
        if t_s >= 0:
            timed = shown.alignment.model_copy(update={"delay_s": delay_s})
            shown = shown.model_copy(update={"alignment": timed})
            chain.record([shown], first=t_s, delay_ms=1000 * delay_s)
