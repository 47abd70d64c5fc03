"""The data folder: one sub-folder per acquisition. docs/storage.md describes the format."""
