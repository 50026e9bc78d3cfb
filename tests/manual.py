"""Follow a page of the manual, as a reader would."""

import re
import shlex
from pathlib import Path

from support import MPIEXEC, ROOT, launch


def blocks(page, section=None):
    text = (ROOT / page).read_text()
    if section:
        text = text.partition(f"\n## {section}\n")[2].partition("\n## ")[0]
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text)


def follow(page, section=None, cli=None):
    """Save the blocks under their names and run the commands. Returns what they print.

    With the fixture `cli`, a lone `dlra` runs in this process.
    """
    out = ""
    for language, text in blocks(page, section):
        if language != "sh":
            Path(text.split()[1]).write_text(text)
            continue
        for program, *arguments in map(shlex.split, text.splitlines()):
            if cli and program == "dlra":
                done = cli(*arguments)
            else:
                done = launch(*(MPIEXEC if program == "mpiexec" else [program]), *arguments)
            assert "dlra: warning" not in done.err
            out += done.ok().out
    return out
