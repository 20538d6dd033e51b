"""Runs every example, and keeps its picture for examples.md; and the first page's animation."""

import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parent

with tempfile.TemporaryDirectory() as folder:
    for program in sorted((DOCS.parent / "examples").glob("*.py")):
        if "def main(" in program.read_text("utf-8"):
            path = Path(folder, "picture.png")
            more = ["--animation", DOCS / "images/learning.gif"] * (program.stem == "learn_corners")
            subprocess.run([sys.executable, program, "--out", path, *more], check=True)
            Image.open(path).convert("RGB").save(DOCS / f"images/{program.stem}.jpg", quality=80)
