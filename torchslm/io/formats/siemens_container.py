"""The measurements in a Siemens .dat file, and the blocks of data in each.

twixtools decodes the blocks. Its own `read_twix` trusts every length, so that it loops or allocates
without bound on a damaged file, and takes a truncated one as whole. Hence the walk here.
"""

import ctypes
import math
import os
import re
from typing import IO, Any

import numpy as np

from torchslm._utils.extras import optional
from torchslm.io.contents import FormatError

_MOST_MEASUREMENTS = 64
_LONGEST_PROTOCOL = 2**26
# A protocol begins with its length, a count of sections, and the name of the first of them.
_PROTOCOL = re.compile(rb".{4}[\x01-\x20]\0\0\0[A-Za-z]{4,32}\0", re.DOTALL)
# What stands before and after a name: ``name = 2``, and ``<ParamLong."name"> { 2 }``.
_NOTATIONS = (
    (r"\n", r"[ \t]{0,80}=([^\n]{0,300})"),
    (r'\."', r'">\s{0,80}\{(?:\s{0,80}<Precision> \d\d?)?([^{}<]{0,300})\}'),
)


class Measurement:
    """One run of a sequence. Of its protocol, only values that are asked for by name are read."""

    def __init__(self, file: IO[bytes], start: int, end: int, is_vb: bool) -> None:
        self._file, self._start, self._end, self.is_vb = file, start, end, is_vb
        file.seek(start)
        opening = file.read(48)
        if not _PROTOCOL.match(opening):
            raise FormatError("is no Siemens raw file: it does not begin with a protocol")
        self._length = int.from_bytes(opening[:4], "little")
        if start + self._length > end or self._length > _LONGEST_PROTOCOL:
            raise FormatError("is truncated: it ends inside a protocol")
        self._protocol: str | None = None

    def text(self, name: str) -> str:
        """A value of the protocol, in either of its two notations, or "" if it has none."""
        if self._protocol is None:
            self._file.seek(self._start)
            self._protocol = self._file.read(self._length).decode("latin-1")
        for before, after in _NOTATIONS:
            for value in re.findall(before + re.escape(name) + after, self._protocol):
                if found := value.partition("#")[0].strip().strip('"'):
                    return found
        return ""

    def number(self, name: str) -> float:
        """Protocols leave out zeros."""
        text = self.text(name) or "0"
        try:
            value = int(text, 16) if text.startswith("0x") else float(text)
        except ValueError:
            value = math.nan
        if not 0 <= value < 2**31:
            raise FormatError(f"its protocol's {name} is negative, too large, or no number")
        return value

    def blocks(self) -> list[Any]:
        """twixtools' `Mdb` of each readout. Its samples are read when they are asked for."""
        layouts, mdb = (optional(f"twixtools.{name}", "siemens") for name in ("mdh_def", "mdb"))
        kind = layouts.VB17_header if self.is_vb else layouts.Scan_header
        size, place = ctypes.sizeof(kind), self._start + self._length
        found: list[Any] = []
        while place + size <= self._end:
            self._file.seek(place)
            head = kind.from_buffer_copy(self._file.read(size))
            if layouts.is_flag_set(head, "ACQEND"):
                return found
            is_readout = not layouts.is_flag_set(head, "SYNCDATA")
            length = int(layouts.get_dma_len(head))
            if is_readout:
                before = size if self.is_vb else ctypes.sizeof(layouts.Channel_header)
                length = head.UsedChannels * (before + 8 * head.SamplesInScan)
                length += 0 if self.is_vb else size
            if length < size or (is_readout and not head.UsedChannels * head.SamplesInScan):
                raise FormatError(f"is damaged: the block at byte {place:,} holds nothing")
            if is_readout and place + length <= self._end:
                self._file.seek(place)
                found.append(mdb.Mdb(self._file, not self.is_vb))
            place += length
        raise FormatError(f"is truncated: a measurement breaks off after {len(found)} readouts")


def measurements(file: IO[bytes]) -> list[Measurement]:
    """From software VD on, a table at the start lists them. A file of VB is one measurement."""
    size, layout = os.fstat(file.fileno()).st_size, optional("twixtools.hdr_def", "siemens")
    opening = file.read(layout.MultiRaidFileHeader.itemsize)
    first, count = (int.from_bytes(opening[n : n + 4], "little") for n in (0, 4))
    if _PROTOCOL.match(opening) or not (first < 10_000 and 0 < count <= _MOST_MEASUREMENTS):
        return [Measurement(file, 0, size, True)]
    if len(opening) < layout.MultiRaidFileHeader.itemsize:
        raise FormatError("is truncated: it ends inside its table of measurements")
    found = []
    for entry in np.frombuffer(opening, layout.MultiRaidFileHeader)[0]["entry"][:count]:
        start, length = int(entry["off_"]), int(entry["len_"])
        if start + max(length, 48) > size:
            raise FormatError(f"is truncated: it has {size:,} bytes of {start + length:,} or more")
        # Files that were exported while they were written have no lengths.
        found.append(Measurement(file, start, start + length if length else size, False))
    return found
