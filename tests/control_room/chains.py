"""Chains whose seconds a test chooses, put into a real collector's database without video."""

from sqlalchemy import select

from farend_collector.alarms.history import alarm_page
from farend_collector.alarms.monitor import Monitor
from farend_collector.alarms.settings import AlarmSettings
from farend_collector.history.recorder import Recorder, Scored
from farend_collector.results import Alignment, Causes, DamageMap, Estimates, Parameters
from farend_collector.scoring.measurement import Measurement, dmos, grade
from farend_collector.scoring.second import EventPart, Second
from farend_collector.store import runs
from farend_collector.store.runs import pair
from farend_collector.store.schema import channels
from farend_shared.protocol import Batch, Run, State, Status
from farend_shared.video import VideoFormat
from tests.pictures import pieces

VIDEO = VideoFormat(width=1280, height=720, frames_per_1000_s=25_000)


def second(score=90.0, *, cause="blur", faults=(), profile="64k", shown_fps=25.0, **alignment):
    """A scored second. Each fault is (kind, start_ms, end_ms)."""
    harm = (100 - score) / 100
    measurement = Measurement(
        model="farend",
        profile=profile,
        score=score,
        grade=grade(score),
        dmos=dmos(score),
        causes=Causes(**{cause: 100 - score}),
        estimates=Estimates(
            vmaf=score, psnr_db=25 + score / 5, vmaf_v1=0.9 * score, vmaf_v1_phone=0.95 * score
        ),
        parameters=Parameters(**dict.fromkeys(Parameters.model_fields, harm)),
        damage_map=DamageMap(columns=3, rows=2, cells=[0, 0, round(100 * harm), 0, 0, 0]),
    )
    usual = {"delay_frames": 10, "delay_s": 0.4, "shift_x": 0, "shift_y": 0, "gain": 1, "offset": 0}
    return Second(
        state=State.LOCKED,
        measurement=measurement,
        alignment=Alignment(**usual | alignment),
        figures={"source_fps": 25.0, "shown_fps": shown_fps},
        faults=[EventPart(kind=kind, start_ms=start, end_ms=end) for kind, start, end in faults],
    )


def frozen(start_ms=0, end_ms=1000):
    return second(5, cause="freezing", faults=[("freeze", start_ms, end_ms)])


def faulty(kind, start_ms=0, end_ms=1000):
    """A second whose low score is down to one named fault."""
    return second(20, cause="local_damage", faults=[(kind, start_ms, end_ms)])


def mismatched(*kinds):
    parts = [EventPart(kind=kind, start_ms=0, end_ms=1000) for kind in kinds]
    return Second(state=State.MISMATCH, faults=parts)


GOOD = second()
POOR = second(30, cause="blocking")
FROZEN = frozen()


class Chain:
    """An input probe and one point, whose first second was `age_s` ago."""

    def __init__(
        self, collector, channel="news", point="edge", *, age_s=0, live=True, run_id=1, after=None
    ):
        self.run_id = run_id
        self.collector, self.channel, self.point = collector, channel, point
        self.begun_ms = collector.now_ms() - 1000 * age_s
        self.run = Run(live=live, budget_bps=64_000, format=VIDEO, after=after)
        self.next_second = 0
        self.report()

    def report(
        self,
        state=State.LOCKED,
        *,
        ended=False,
        source=State.LOCKED,
        fault=None,
        source_fault=None,
        backlog=0,
    ):
        """A heartbeat from each probe whose state is not None."""
        for point, said, named in ((None, source, source_fault), (self.point, state, fault)):
            if said is not None:
                self.collector.take(
                    self.batch(point, said, ended=ended, fault=named, backlog=backlog)
                )

    def batch(self, point, state, **more):
        clock_ms = self.collector.now_ms() - self.begun_ms
        status = Status(
            clock_ms=clock_ms,
            state=state,
            layers=5,
            used_bps=50_000,
            epoch_ms=self.begun_ms,
            **more,
        )
        return Batch(
            channel=self.channel, point=point, run_id=self.run_id, status=status, run=self.run
        )

    def send_picture(self, point, t_s, image, **label):
        """From the point or, with None, from the input."""
        for piece in pieces(image, t_s, input_run=point and self.run_id, **label):
            batch = self.batch(point, State.LOCKED)
            self.collector.take(batch.model_copy(update={"thumbnail": piece}))

    def record(self, seconds, *, first=None, delay_ms=0):
        """Store seconds from the second `first`, or after the last ones. None is a gap."""
        first = self.next_second if first is None else first
        self.next_second = max(self.next_second, first + len(seconds))
        scored = [
            Scored(index, utc_ms := self.begun_ms + 1000 * index, utc_ms + delay_ms, each)
            for index, each in enumerate(seconds, first)
            if each is not None
        ]
        store = self.collector.store
        with store.writing() as connection:
            channel = connection.execute(select(channels).filter_by(name=self.channel)).one()
            point = runs.point_of(connection, channel.id, self.point)
            pairing = pair(connection, point, channel.run_id, point.run_id)
            Recorder(store).record(connection, pairing, scored, self.collector.now_ms())


class Room:
    """A chain and the alarm monitor, stepped a second at a time on the collector's `Clock`."""

    def __init__(self, collector, document=None, **chain):
        self.collector = collector
        self.settings = AlarmSettings(document or {})
        self.monitor = Monitor(collector, self.settings)
        self.chain = Chain(collector, **chain)
        self.notices = []
        self._began_s = collector.clock()

    def play(self, seconds, *, batch=1, **status):
        """Each batch arrives as its last second ends."""
        for first in range(0, len(seconds), batch):
            part = seconds[first : first + batch]
            self.collector.clock.now_s += len(part)
            self.chain.report(**status)
            self.chain.record(part)
            self.look()

    def wait(self, seconds_s, **status):
        self.play([None] * seconds_s, **status)

    def look(self):
        self.notices += self.monitor.run_round()

    @property
    def story(self):
        """(seconds from the start, "raised" or "cleared", kind) for each notice."""
        return [
            (
                each.timestamp.timestamp() - self._began_s,
                each.type[len("alarm.") :],
                each.alarm.kind,
            )
            for each in self.notices
        ]

    def alarms(self, selection="all"):
        with self.collector.store.reading() as connection:
            return alarm_page(connection, selection).alarms
