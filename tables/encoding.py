"""Turns a file's bytes into UTF-8, whichever way it was saved."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.-]+)""")
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman")
_CODE_PAGES_OF_ASIA = ("gbk", "cp932", "cp949", "cp950")
# What another code page looks like when it is read as the Western one.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|\ufffd|[³¹¾¥¯ƒ†‡‰¤¢][a-z]{2}|[a-z][³¹¿¾£„][a-z]")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1a]")
_STRAY = re.compile("[\udc80-\udcff]")
_SAMPLE_BYTES = 50_000


def as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Without a byte-order mark. A guess is added to `notes`; ValueError names the cause of a failure."""
    if wide := next((name for mark, name in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data):
        data = _recoded(data, wide)
    elif len(_CONTROL.findall(data[:4096])) > max(8, len(data[:4096]) // 20):
        raise ValueError("this is not a text file")
    elif not data.isascii():
        data = _from_bytes_beyond_ascii(data, encoding, notes)
    # Fixed-width exports pad their text with NULs.
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd, half = data[:400:2].count(0), data[1:400:2].count(0), len(data[:400]) / 4
    return "utf-16-le" if odd > half > 4 * even else "utf-16-be" if even > half > 4 * odd else None


def _recoded(data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"{encoding!r} is no known encoding; give --encoding, such as cp1252") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(f"line {line} is not {encoding} text; save the file as UTF-8") from None


def _from_bytes_beyond_ascii(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        start = error.start
    else:
        return data
    if encoding:
        return _recoded(data, encoding)
    if (declared := _DECLARED.match(data)) and not declared[1].lower().startswith(b"utf"):
        return _recoded(data, declared[1].decode())

    line = data.count(b"\n", 0, start) + 1
    text = data.decode(errors="surrogateescape")
    head = text[: start + _SAMPLE_BYTES]
    strays = len(_STRAY.findall(head))
    if len(head) - len(head.encode("ascii", "ignore")) >= 3 * strays or data.startswith(codecs.BOM_UTF8):
        notes.append(f"The file is UTF-8 but for some bytes, first on line {line}, which are read as cp1252.")
        return _STRAY.sub(lambda x: bytes([ord(x[0]) & 0xFF]).decode("cp1252", "replace"), text).encode()
    if not (guess := _code_page(data[max(0, start - 200) : start + _SAMPLE_BYTES])):
        raise ValueError(f"line {line} is not UTF-8 text; save the file as UTF-8, or give --encoding")
    notes.append(
        f"The file is not UTF-8 (line {line}), and is read as {guess}."
        " If letters look wrong, save it as UTF-8 or give --encoding."
    )
    return data.decode(guess, "replace").encode()


def _code_page(sample: bytes) -> str | None:
    # On a few accented letters, statistics do worse than the commonest code page.
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(word for word in re.split(rb'[\s,;"]+', sample)[:-1] if not word.isascii()) or sample
    best = from_bytes(words, cp_isolation=[*_CODE_PAGES, *_CODE_PAGES_OF_ASIA], threshold=0.5).best()
    return best.encoding if best else None
