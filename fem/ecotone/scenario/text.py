"""From a file, however it was saved or whatever was pasted into it, to plain data."""

import re
import tomllib
import unicodedata
from pathlib import Path

from ecotone.decoding import WINDOWS, decode, encoding_of
from ecotone.errors import InputError
from ecotone.trees import Tree

MAX_BYTES = 20_000_000

# A garbled name would pass for another name. These bytes make one in Windows-1252: UTF-8's accents, Greek and signs,
# and whole words in another script outside a comment.
_UTF_8 = re.compile(rb"[\xc2\xc3\xce\xcf][\x80-\xbf]|\xe2[\x80-\xbf]{2}")
_OTHER_SCRIPT = re.compile(rb"^[^#\n]*?(?:[\xa1-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){4})", re.MULTILINE)
# Comments and strings stay as they are. The rest is mended.
_PIECES = re.compile(
    r'''(?P<kept>\#[^\n]*|"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\[^\n]|[^"\\\n])*"|'[^'\n]*')'''
    r"""|[“„](?P<double>[^“”"\n]*)[”“"]|‘(?P<single>[^‘’'\n]*)[’']|(?P<bare>[^\#"'“„‘]+)""",
    re.DOTALL,
)
_PASTED = str.maketrans(dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("\u200b\ufeff\u00ad\x1a\0", ""))
_POWER_OF_TEN = re.compile(r"(?<=[\d.]) *[×·] *10(?:\^ *([-+]?[0-9]+)|([⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+))")
_START_DATE = re.compile(r"(\bstart_date *= *)(\d{4}-\d\d-\d\d(?:[T ]\d\d:[\d:.+Z-]+)?)")


def read_toml(path: Path) -> Tree:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"is larger than {MAX_BYTES:,} bytes, so it is hardly a scenario.")
    text = decode(raw)
    if not text.isascii() and encoding_of(raw) == WINDOWS:
        _refuse_garbled(raw, text)
    return parse_toml(text)


def _refuse_garbled(raw: bytes, text: str) -> None:
    line = raw.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
    if _UTF_8.search(raw):
        raise InputError(f"line {line} is in another encoding than the rest. Type it again, and save as UTF-8.")
    if _OTHER_SCRIPT.search(raw) or "\ufffd" in text:
        raise InputError(f"line {line} is not text in UTF-8, UTF-16 or Windows-1252. Save the file as UTF-8.")


def parse_toml(text: str) -> Tree:
    text = unicodedata.normalize("NFC", re.sub(r"\r+\n?|\u2028|\u2029|\x85", "\n", text))
    text = _PIECES.sub(_mended, text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(str(error), text)) from None
    except (RecursionError, ValueError):
        raise InputError("has brackets nested too deeply, or a number with too many digits.") from None


def _mended(piece: re.Match[str]) -> str:
    if piece["kept"] is not None:
        return piece[0]
    if piece["bare"] is None:
        return f'"{piece["double"]}"' if piece["double"] is not None else f"'{piece['single']}'"
    bare = re.sub(r"[^\S\n\t]", " ", piece[0].translate(_PASTED))
    bare = _POWER_OF_TEN.sub(
        lambda power: "e" + unicodedata.normalize("NFKC", power[1] or power[2]).translate(_PASTED), bare
    )
    # Records and their JSON hold a date as text.
    bare = _START_DATE.sub(r'\1"\2"', bare)
    # TOML wants quotes round keys with accents or Greek letters.
    return re.sub(r"(?<![\w-])[\w-]+(?= *[=.\]])", lambda key: key[0] if key[0].isascii() else f'"{key[0]}"', bare)


def _explained(message: str, text: str) -> str:
    found = re.search(r" \(at line (\d+), column (\d+)\)", message)
    if found is None:
        return f"is not valid TOML: {message}. A quote or a bracket is probably not closed."
    line = text.split("\n")[int(found[1]) - 1]
    before, after = line[: int(found[2]) - 1], line[int(found[2]) - 1 :]
    advice = ""
    if line.lstrip().startswith("```"):
        advice = " This is a Markdown fence, copied with the scenario: delete it and the one at the end."
    elif re.search(r'"[^"]*\\', line):
        advice = " In double quotes a backslash starts an escape: write a Windows path with / or in single quotes."
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        advice = " It seems to have a decimal comma: write a point, and no thousands separator."
    elif re.search(r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))", line):
        advice = " A number needs a digit on both sides of its point, as in 0.5 or 2.0."
    elif "overwrite" in message or "twice" in message or "Duplicate" in message:
        advice = " This key is given twice; remove one."
    elif re.search(r"\d$", before) and re.match(r"[^\W\d]", after):
        advice = ' Write an expression in quotes and with its * signs, as in "2 * u", and leave out units.'
    elif "inline table" in message or (before.count("{") > before.count("}") and not after.strip()):
        advice = " A { table } must be on one line, with commas between its entries; expressions need quotes."
    elif "=" in before:
        advice = ' Names and expressions need quotes, as in "2 * r".'
    return f"line {found[1]}: {message[: found.start()]}, in `{line.strip()[:100]}`.{advice}"
