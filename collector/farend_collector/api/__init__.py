"""The HTTP server: the probes' route, the REST API and who may use them."""
