"""From the bytes of a user's file to its text, for every reader."""

from ecotone.errors import InputError

WINDOWS = "cp1252"
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WINDOWS)
_END_OF_FILE = "\x1a"  # Ctrl-Z, with which old programs end a file


def encoding_of(content: bytes) -> str | None:
    """Python's name for it, or None if the bytes are no text."""
    import chardet

    content = content.rstrip(_END_OF_FILE.encode())
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False)
    return found["encoding"]


def decode(content: bytes) -> str:
    """Raises InputError, without a place, if the bytes are no text."""
    encoding = encoding_of(content)
    if encoding is None:
        raise InputError("is not text in UTF-8, UTF-16 or Windows-1252. Save the file as UTF-8.")
    return content.decode(encoding, errors="replace").rstrip(_END_OF_FILE)
