"""A timeline as CSV. No cell holds a user's text, so a spreadsheet finds no formula in it."""

import csv
import io

from farend_collector.results import DetailedEntry, Timeline

COLUMNS = [name for name in DetailedEntry.model_fields if name not in ("measurement", "detection")]


def to_csv(timeline: Timeline) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    wanted = set(COLUMNS)
    writer.writerows(entry.model_dump(mode="json", include=wanted) for entry in timeline.timeline)
    return text.getvalue()
