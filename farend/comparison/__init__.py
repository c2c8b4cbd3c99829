"""`compare`: two files through the whole system, and the report as text or as a page."""
