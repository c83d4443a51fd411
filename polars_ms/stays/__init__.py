"""Layouts, checks and risk sets, as Polars expressions."""
