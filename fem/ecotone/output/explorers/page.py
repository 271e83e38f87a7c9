"""The scripts that a page with explorers needs, and the policy under which no other can run."""

import base64
import hashlib
import zlib
from dataclasses import dataclass
from functools import cache
from importlib import resources


@dataclass(frozen=True)
class Scripts:
    """library: plotly.js, deflated and in base 64. code: our own. allowed: both, for a Content Security Policy."""

    library: str
    code: str
    allowed: str


@cache
def scripts() -> Scripts:
    from plotly.offline import get_plotlyjs

    library, code = get_plotlyjs(), resources.files(__package__).joinpath("explorer.js").read_text(encoding="utf-8")
    hashes = (f"'sha256-{in_base64(hashlib.sha256(text.encode()).digest())}'" for text in (library, code))
    return Scripts(in_base64(zlib.compress(library.encode(), 4)), code, " ".join(hashes))


def in_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
