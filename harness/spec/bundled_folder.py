"""Where the scenarios that ship with gridrig lie."""

from pathlib import Path

# Found by path and never imported: users often have a `scenarios` of their own, which an import would find first.
FOLDER = Path(__file__).resolve().parents[2] / "scenarios"
