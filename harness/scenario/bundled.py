"""The scenarios that ship with gridrig."""

from pathlib import Path

# Found by path and never imported: users often have a `scenarios` of their own, which an import would find first.
FOLDER = Path(__file__).resolve().parents[2] / "scenarios"
SUFFIX = ".scenario.yaml"
DEMO = "showcase"


def bundled_scenarios() -> dict[str, Path]:
    return {path.name.removesuffix(SUFFIX): path for path in sorted(FOLDER.glob(f"*{SUFFIX}"))}
