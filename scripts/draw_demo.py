"""Draw the README's picture from a real run of the demo.

python scripts/draw_demo.py
"""

import io
import re
from pathlib import Path

from click.testing import CliRunner
from rich.console import Console
from rich.text import Text

from streamfdr.cli import demo, main

PICTURE = Path(__file__).resolve().parent.parent / "docs" / "figures" / "demo.svg"

if __name__ == "__main__":
    demo.PLAY_SECONDS = 0
    environment = {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "76"}
    shown = CliRunner().invoke(main, ["demo"], env=environment, catch_exceptions=False).stdout
    last_frame = shown[shown.rindex("\x1b[1m30,000 tests") : shown.rindex("The worker runs on")]
    console = Console(record=True, width=76, file=io.StringIO())
    console.print(Text.from_ansi(last_frame.rpartition("\n\n")[0]))
    svg = console.export_svg(title="streamfdr demo", unique_id="demo")
    # A picture in a README cannot fetch fonts.
    PICTURE.write_text(re.sub(r"@font-face \{.*?\}", "", svg, flags=re.S), "utf-8")
