"""The scenarios that ship with gridrig."""

from pathlib import Path

from harness.spec.bundled_folder import FOLDER as FOLDER

SUFFIX = ".scenario.yaml"
DEMO = "showcase"


def bundled_scenarios() -> dict[str, Path]:
    return {path.name.removesuffix(SUFFIX): path for path in sorted(FOLDER.glob(f"*{SUFFIX}"))}
