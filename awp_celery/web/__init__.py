"""The HTTP API and the run page. It needs the extra `web`."""
