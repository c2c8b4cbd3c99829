"""A timeline as CSV. No cell holds a user's text, so a spreadsheet finds no formula in it."""

import csv
import io
import re

from farend_collector.results import DetailedEntry, Timeline

COLUMNS = [name for name in DetailedEntry.model_fields if name not in ("measurement", "detection")]


def to_csv(timeline: Timeline) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    for entry in timeline.timeline:
        writer.writerow(entry.model_dump(mode="json", include=set(COLUMNS)))
    return text.getvalue()


def file_name(timeline: Timeline) -> str:
    """Plain ASCII, which every client saves as it is."""
    return re.sub(r"[^A-Za-z0-9.-]", "_", f"{timeline.channel}-{timeline.point}.csv")
