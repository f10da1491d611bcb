"""Run the benchmarks that the manual cites, and write their tables into it, whole.

    python benchmarks/publish.py [TEXT]

A page holds `<!-- python benchmarks/... -->`, then that command's tables and the command itself,
then `<!-- end -->`. With TEXT, only the commands that contain it are run.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"<!-- python (benchmarks/[^\n]*?) -->\n.*?<!-- end -->", re.DOTALL)


def tables(command):
    rows, call = "", [sys.executable, *shlex.split(command)]
    with subprocess.Popen(call, cwd=ROOT, text=True, stdout=subprocess.PIPE) as run:
        for line in run.stdout:
            print(line, end="", flush=True)
            rows += line if line.startswith("|") else ""
    if run.returncode:
        sys.exit(f"{command} failed, so its page is left as it was.")
    rows = re.sub(r"\n+(?=\|.*\n\| ---)", "\n\n", rows).strip()
    return f"<!-- python {command} -->\n\n{rows}\n\nFrom `python {command}`.\n\n<!-- end -->"


def publish(page, wanted):
    for command in BLOCK.findall(page.read_text(encoding="utf-8")):
        if wanted in command:
            print(f"{page.name}: {command}", flush=True)
            new, text = tables(command), page.read_text(encoding="utf-8")
            old = next(found[0] for found in BLOCK.finditer(text) if found[1] == command)
            page.write_text(text.replace(old, new), encoding="utf-8")


if __name__ == "__main__":
    for page in sorted((ROOT / "docs").rglob("*.md")):
        publish(page, " ".join(sys.argv[1:]))
