"""One R process for every script, because R and its Python take seconds to start."""

import atexit
import json
import subprocess
import tempfile
from functools import cache
from pathlib import Path

_END = "=== end of script ==="


@cache
def _process() -> subprocess.Popen[str]:
    command = ["Rscript", str(Path(__file__).with_suffix(".R"))]
    pipe = subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, encoding="utf-8")
    atexit.register(process.communicate)
    return process


def rscript(script: object, *arguments: object, cwd: Path | None = None) -> str:
    """What `Rscript script arguments` or `Rscript -e code` would print.

    Each script starts with an empty workspace, and with no package attached.
    """
    with tempfile.TemporaryDirectory() as folder:
        if script == "-e":
            script = Path(folder, "code.R")
            script.write_text(str(arguments[0]), encoding="utf-8")
            arguments = arguments[1:]
        request = {"script": script, "arguments": arguments, "folder": cwd or Path.cwd()}
        process, printed = _process(), []
        print(json.dumps(request | {"end": _END}, default=str), file=process.stdin, flush=True)
        for line in process.stdout or ():
            if line.startswith(_END):
                if failure := json.loads(line.removeprefix(_END)):
                    raise RuntimeError(f"R stopped: {failure[0]}")
                return "".join(printed)[:-1]
            printed.append(line)
    _process.cache_clear()
    raise RuntimeError(f"R ended with the status {process.wait()}.")
