import io

import pytest
from openpyxl import Workbook

from gridclear.market import InvalidInputError, read_case


@pytest.fixture
def save(tmp_path, monkeypatch):
    """Writes text, bytes, or sheets of rows by title, to a file in the working folder."""
    monkeypatch.chdir(tmp_path)

    def write(name, content):
        if isinstance(content, dict):
            book, out = Workbook(), io.BytesIO()
            book.remove(book.active)
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(out)
            content = out.getvalue()
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def faults():
    """The faults for which a source is refused, as lines of text."""

    def read(source, **options):
        with pytest.raises(InvalidInputError) as caught:
            read_case(source, **options)
        return [str(fault) for fault in caught.value.faults]

    return read
