"""The options that settle how an ambiguous file is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyg_ntm.readers.edges import setting
from pyg_ntm.runtime import checks

_TABLES = ("edgelist", "matrix", "adjlist", "edge_index", "sif")
FORMATS = (*_TABLES, "graphml", "gml", "gexf", "pajek", "mtx", "json", "gal", "gwt", "tntp")
TABLE_KEYWORDS = ("delimiter", "decimal", "header", "skip_rows", "columns", "sheet")
_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


@dataclass
class Options:
    """None leaves the matter to the file."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    columns: Sequence[str | int] | None = None
    sheet: str | int | None = None
    #: How the command line's flags for this file begin.
    prefix: str = "--"
    #: Which weights are asked for, as this is evidence for a reading too.
    weight: Any = None

    def __post_init__(self) -> None:
        if self.format is not None:
            checks.option("format", self.format, FORMATS)
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError):
            raise ValueError(f"unknown encoding {self.encoding!r}: try 'cp1252'") from None
        if self.delimiter is not None:
            self.delimiter = _MARKS.get(self.delimiter, self.delimiter)
            if len(str(self.delimiter)) != 1 or str(self.delimiter) in '"\r\n0123456789':
                raise ValueError(
                    f"delimiter must be one character, 'tab' or 'space', got {self.delimiter!r}"
                )
        if self.decimal is not None:
            mark = _MARKS.get(self.decimal, self.decimal)
            self.decimal = checks.option("decimal", mark, (".", ","))
        if self.header not in (None, True, False) or type(self.header) is int:
            raise ValueError(f"header is True or False, not {self.header!r}: try skip_rows")
        if self.skip_rows is not None:
            self.skip_rows = checks.count("skip_rows", self.skip_rows, minimum=0)
        if isinstance(self.columns, str):
            self.columns = [column.strip() for column in self.columns.split(",")]
        elif self.columns is not None and not isinstance(self.columns, list | tuple):
            raise ValueError(f"columns must be a list of names or numbers, got {self.columns!r}")

    def flag(self, keyword: str, value: Any = ...) -> str:
        return setting(keyword, value, self.prefix)
