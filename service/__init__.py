"""The API, the worker, the store and the command line. Nothing here is public."""
