"""Store a release's public surface, pickled results and saved models, for the tests of later releases.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/freeze.py COMMIT

writes the folder tests/release/COMMIT. A folder that has been written is never changed.
"""

import gzip
import json
import pickle
import sys
from importlib import metadata
from pathlib import Path

import specimens
import surface

from survjax import cli, load_model


def store(path, content):
    path.write_bytes(gzip.compress(content, mtime=0))


def main(commit):
    folder = Path(__file__).parent / commit
    folder.mkdir()
    results, numbers = {}, {}
    for name, (make, _) in specimens.SPECIMENS.items():
        result = make()
        store(folder / f"{name}.pickle.gz", pickle.dumps(result))
        numbers[name] = specimens.read(name, result)
        if not name.startswith("core"):
            results[name] = surface.describe_class(type(result))
    store(folder / "numbers.json.gz", json.dumps(numbers).encode())
    (folder / "saved").mkdir()
    numbers = {}
    for name, (write, _) in specimens.FILES.items():
        write(path := folder / "saved" / f"{name}.json")
        numbers[name] = specimens.read(name, load_model(path), specimens.FILES)
    store(folder / "saved" / "numbers.json.gz", json.dumps(numbers).encode())
    public = [getattr(sys.modules[name.rpartition(".")[0]], name.rpartition(".")[2]) for name in surface.names()]
    references = {name: item for name, item in zip(surface.names(), public) if isinstance(item, type)}
    store(folder / "references.pickle.gz", pickle.dumps(references))
    parts = {
        "versions": {name: metadata.version(name) for name in ("pandas", "formulaic", "numpy", "jax")},
        "flags": surface.flags(cli._parser()),
        "names": surface.names(),
        "results": results,
    }
    lines = {
        part: ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items()) for part, rows in parts.items()
    }
    text = ",\n".join(f' "{part}": {{\n{rows}\n }}' for part, rows in lines.items())
    (folder / "surface.json").write_text(f"{{\n{text}\n}}\n")


if __name__ == "__main__":
    main(sys.argv[1])
