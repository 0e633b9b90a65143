"""Run each page's Python blocks, top to bottom, and each notebook, in a temporary folder.

One that reads outside data finds them there, or is skipped if SPSEL_REFERENCE does not hold them.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
NOTEBOOK = """
import nbclient, nbformat
nbclient.execute(nbformat.read({!r}, as_version=4), timeout=900)
"""


def passes(path: Path) -> bool:
    if path.suffix == ".ipynb":
        code = NOTEBOOK.format(str(path))
    else:
        blocks = re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.S | re.M)
        code = "\n".join(blocks)
    names = re.findall(r'read_csv\(\\?"([\w.]+)', path.read_text("utf-8"))
    outside = [Path(os.environ.get("SPSEL_REFERENCE", ""), name) for name in names]
    if not all(each.is_file() for each in outside):
        print(path.name, "skipped, for lack of", *names, flush=True)
        return True
    with tempfile.TemporaryDirectory() as folder:
        for each in outside:
            shutil.copy(each, folder)
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=folder,
            env=os.environ | {"SPSEL_SMALL": "1"},
            capture_output=True,
            text=True,
        )
    print(path.name, f"FAILED\n{done.stderr}" if done.returncode else "ok", flush=True)
    return done.returncode == 0


if __name__ == "__main__":
    everything = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    with ThreadPoolExecutor(2) as pool:
        outcomes = list(pool.map(passes, map(Path.resolve, map(Path, sys.argv[1:] or everything))))
    sys.exit(not all(outcomes))
