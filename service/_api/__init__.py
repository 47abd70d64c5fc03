"""The REST API: checks requests, passes commands to the worker, and serves the store."""
