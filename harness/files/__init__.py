"""Readers for the files that users bring. Each gives the right result or an `InvalidInput` that names the cause."""
