"""Bytes to text, for every file that users type or export."""

import re

_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# A table of numbers has too few letters to show its code page, yet the units in its headings depend on it.
_CODE_PAGES = ("cp1252", "gb18030", "cp932", "cp1251", "cp850")
_UNIT_WORDS = re.compile(
    r"(?<![^\W_])[µμ][sSV]\b|时间|电压|通道|時間|電圧|毫[秒伏]|微[秒伏]|[Вв]ремя|\bм(?:к?с|В)\b"
)


def decode(data: bytes) -> str:
    """Text as editors, shells and instruments save it, with no byte-order mark and with \\n for line ends."""
    from charset_normalizer import from_bytes  # 25 ms, which a command that reads no text is spared

    # The library ranks encodings by how much the text looks like prose, and so takes the minus signs of a
    # UTF-8 table for cp1252. It is therefore offered only those that can be right, and rejects none as odd.
    candidates = _WIDE if b"\0" in data[:200].rstrip(b"\0") else ["utf_8"]
    if (found := from_bytes(data, cp_isolation=candidates, threshold=100.0).best()) is not None:
        return plain(str(found))
    page = max(_CODE_PAGES, key=lambda page: len(_UNIT_WORDS.findall(data[:20000].decode(page, "replace"))))
    return plain(data.decode(page, "replace"))


def plain(text: str) -> str:
    """Without marks of byte order or of the file's end, and with one kind of line end."""
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text
