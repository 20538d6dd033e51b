"""Runs every example, and keeps its picture for examples.md."""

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
            subprocess.run([sys.executable, program, "--out", path], check=True)
            Image.open(path).convert("RGB").save(DOCS / f"images/{program.stem}.jpg", quality=80)
