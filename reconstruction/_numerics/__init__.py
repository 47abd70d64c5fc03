"""Arithmetic that every stage may use: threads, slices, factorisations and kriging."""
