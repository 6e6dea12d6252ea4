"""Draw the manual's figures again, from the code in its guides: python -m experiments.doc_figures"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

if __name__ == "__main__":
    for page in (Path(__file__).resolve().parent.parent / "docs" / "guides").glob("*.md"):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)), {})
            for figure in Path().glob("*.png"):
                shutil.copy(figure, page.parent)
