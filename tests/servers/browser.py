"""A real browser: Chromium from PATH or from Debian's package, driven by Playwright."""

import os
import sysconfig
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.servers.programs import CACHE, program

# Without these, it calls its maker's servers as it starts.
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_FONTS = """<fontconfig><dir>/usr/share/fonts</dir><dir>{root}/usr/share/fonts</dir>
<cachedir>{root}/font-cache</cachedir>
<match><edit name="family" mode="append_last"><string>DejaVu Sans</string></edit></match>
</fontconfig>"""


@contextmanager
def chromium():
    path, environment = program("chromium"), dict(os.environ)
    if path.is_relative_to(CACHE):  # Debian's start script would look in /usr, so do its work
        root = path.parents[1] / "root"
        libraries = root / "usr" / "lib" / sysconfig.get_config_var("MULTIARCH")
        path = root / "usr" / "lib" / "chromium" / "chromium"
        (fonts := root / "fonts.conf").write_text(_FONTS.format(root=root))
        folders = libraries, libraries / "pulseaudio", root / "lib" / libraries.name, path.parent
        environment |= {
            "LD_LIBRARY_PATH": ":".join(map(str, folders)),
            "FONTCONFIG_FILE": str(fonts),
        }
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_QUIET, env=environment)
        try:
            yield browser
        finally:
            browser.close()
