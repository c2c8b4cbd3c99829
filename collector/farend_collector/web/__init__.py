"""The HTTP server: the probes' route, the REST API, the dashboard, metrics and access."""
