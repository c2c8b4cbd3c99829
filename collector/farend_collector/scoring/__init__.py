"""From the two ends' sections to the record of one second. No database is involved."""
