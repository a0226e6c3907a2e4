"""From an Excel workbook to a table."""

import datetime
import io
import re
import warnings
import zipfile
from dataclasses import replace
from typing import Any

from pyg_ntm.readers.cells import StoredNumber
from pyg_ntm.readers.decoding import check_bytes
from pyg_ntm.readers.edges import listed
from pyg_ntm.readers.options import Options
from pyg_ntm.readers.table import HeaderTest, Row, Table, find_named, trimmed

# Empty cells cost nothing in the file, so its size alone does not bound the work.
MAX_CELLS = 100_000_000
ZIP_MARK = b"PK\x03\x04"  # what a workbook begins with


def workbook_table(content: bytes, options: Options, is_header: HeaderTest) -> Table:
    """The sheet that was asked for, or else the only one with the kind of table that is sought."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles, which do not matter here.
            tables = _read_sheets(content, options)
    except ValueError:
        raise
    except Exception as error:  # A damaged workbook can raise anything from within openpyxl.
        raise ValueError(f"the file is damaged or cut short ({error!r}): save it again") from None
    filled = [name for name, table in tables.items() if table.rows]
    if len(filled) < 2:
        return tables[filled[0]] if filled else Table([], [], options)
    likely = [name for name in filled if tables[name].find(is_header) is not None]
    likely = likely or [name for name in filled if max(map(len, tables[name].rows)) > 1]
    if len(likely) != 1:
        raise ValueError(
            f"the workbook has the sheets {listed(filled)}: choose one with {options.flag('sheet')}"
        )
    note = f"sheet {likely[0]!r} read, of {listed(filled)}: {options.flag('sheet')} chooses another"
    return replace(tables[likely[0]], notes=[note])


def _read_sheets(content: bytes, options: Options) -> dict[str, Table]:
    from openpyxl import load_workbook  # Slow to import, and rarely needed.

    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    check_bytes(sum(member.file_size for member in members))
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError("this is a zip archive and no .xlsx workbook: unpack it, or save a CSV")
    sheets = load_workbook(io.BytesIO(content), read_only=True).worksheets
    chosen = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if options.sheet is not None:
        names, flag = [sheet.title for sheet in sheets], options.flag("sheet")
        chosen = [sheets[find_named(options.sheet, names, len(names), "sheet", flag)]]
    results, tables = None, {}
    for sheet in chosen:
        rows = _read_cells(sheet)
        if any(cell.startswith("=") for row in rows.values() for cell in row):
            results = results or load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            rows = _read_cells(results[sheet.title], rows)
        lines = [k for k, row in rows.items() if row[1:] or not row[0].startswith(("# ", "% "))]
        lines = [line for line in lines if line > (options.skip_rows or 0)]
        tables[sheet.title] = Table([rows[k] for k in lines], lines, options, unit="row").tidy()
    return tables


def _read_cells(sheet: Any, formulas: dict[int, Row] | None = None) -> dict[int, Row]:
    sheet.reset_dimensions()  # Some writers state the wrong size.
    rows, seen = {}, 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        seen += len(cells) or 1
        if seen > MAX_CELLS:
            raise ValueError(f"the sheet passes the limit of {MAX_CELLS:,} cells: save it as CSV")
        for cell, formula in zip(cells, (formulas or {}).get(line, ()), strict=False):
            if formula.startswith("=") and cell.value is None and cell.data_type != "str":
                raise ValueError(
                    f"row {line} has the formula {listed([formula])} without its result: "
                    "open the workbook in a spreadsheet program, and save it"
                )
        if row := trimmed(tuple(map(_text, cells))):
            rows[line] = row
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if cell.data_type == "f":
        return value if isinstance(value, str) else "=..."
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if not float(value).is_integer():
            return StoredNumber(value)
        # A cell that shows 007 may hold 7, with the format 000.
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 0
        return StoredNumber(str(int(value)).zfill(digits))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str("" if value is None else value).replace("\u200b", "").replace("\ufeff", "").strip()
