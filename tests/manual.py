"""Follow a page of the manual, as a reader would."""

import os
import re
import shlex
import shutil
from pathlib import Path

from support import MPIEXEC, ROOT, launch


def blocks(page, section=None):
    text = (ROOT / page).read_text()
    if section:
        text = text.partition(f"\n## {section}\n")[2].partition("\n## ")[0]
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", text)


def code_of(page):
    return "\n".join(text for language, text in blocks(page) if language == "python")


def check_figure(drawn, name, page):
    """The page shows this figure under this name. DLRA_TEST_FIGURES=1 renews its copy."""
    assert Path(drawn).stat().st_size > 20_000
    assert f"images/{name})" in (ROOT / page).read_text()
    if os.environ.get("DLRA_TEST_FIGURES"):
        shutil.copy(drawn, ROOT / "docs/images" / name)


def follow(page, section=None, cli=None):
    """Save the blocks under their names and run the commands. Returns what they print.

    With the fixture `cli`, a lone `dlra` runs in this process.
    """
    out = ""
    for language, text in blocks(page, section):
        if language == "text":
            continue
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
