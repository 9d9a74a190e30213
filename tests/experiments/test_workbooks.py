"""Workbooks are read as a spreadsheet shows them, and no row vanishes."""

import zipfile

import openpyxl
import pytest
from odf import opendocument, table, text

from gfm_experiments import load_scenarios

pytestmark = pytest.mark.filterwarnings("ignore:.*has no column")


def xlsx(rows, formats=(), merged=(), edits=(), hidden=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, code in dict(formats).items():
        book.active[cell].number_format = code
    for cells in merged:
        book.active.merge_cells(cells)
    if hidden:
        (sheet := book.create_sheet("old")).sheet_state = "hidden"
        for row in hidden:
            sheet.append(row)
    book.save("plain.xlsx")
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("book.xlsx", "w") as edited:
        for name in plain.namelist():
            content = plain.read(name).replace(b" />", b"/>").replace(b"<v></v>", b"<v/>")
            for old, new in dict(edits).items():
                content = content.replace(old, new)
            edited.writestr(name, content)
    return "book.xlsx"


def ods(rows):
    """A cell is a text, a number, or its attributes."""
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="faults")
    for cells in rows:
        sheet.addElement(row := table.TableRow())
        for cell in cells:
            if isinstance(cell, str):
                row.addElement(element := table.TableCell(valuetype="string"))
                element.addElement(text.P(text=cell))
            else:
                own = cell if isinstance(cell, dict) else {"valuetype": "float", "value": cell}
                row.addElement(table.TableCell(**own))
    book.spreadsheet.addElement(sheet)
    book.save("book.ods")
    return "book.ods"


def values(path, name="fault_voltage", **reading):
    return [getattr(one, name) for one in load_scenarios(path, **reading)]


FORMULA = [["fault_voltage"], [0.2], ["=A2-0.2"]]
CALCULATED = {b' fullCalcOnLoad="1"': b""}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: xlsx(FORMULA), "never calculated"),
        (lambda: xlsx(FORMULA, edits={b"<v/>": b"<v>0</v>"}), "never calculated"),
        (lambda: xlsx([*FORMULA[:2], ["#REF!"]]), "the error #REF!"),
        (lambda: ods([*FORMULA[:2], [{"formula": "of:=[.A2]"}]]), "never calculated"),
    ],
)
def test_a_cell_without_a_value_is_refused_by_name(make, cause):
    with pytest.raises(ValueError, match=f"row 3: the cell A3 holds .*{cause}"):
        load_scenarios(make())


def test_what_a_spreadsheet_calculated_is_read():
    assert values(xlsx(FORMULA, edits=CALCULATED | {b"<v/>": b"<v>0</v>"})) == [0.2, 0]
    assert values(xlsx(FORMULA, edits=CALCULATED | {b'"A3"': b'"A3" t="str"'})) == [0.2]


@pytest.mark.parametrize("unit", ["", " (%)", " (p.u.)"])
def test_a_percent_cell_is_what_it_shows(unit):
    header = [f"fault_voltage{unit}"]
    path = xlsx([header, [0.2], [0.07], [30]], {"A2": "0%", "A3": "0.0 %", "A4": '0" %"'})
    assert values(path) == [0.2, 0.07, 0.3]
    assert values(ods([header, [{"valuetype": "percentage", "value": 0.2}]])) == [0.2]


@pytest.mark.parametrize("unit", ["%", "Voltages (%)"])
def test_a_merged_cell_holds_for_all_that_it_covers(unit):
    header = ["name", "fault_voltage", "post_fault_voltage"]
    path = xlsx([["", unit], header, ["a", 20, 99], ["b", 30]], merged=["B1:C1", "C3:C4"])
    assert values(path, "post_fault_voltage") == [0.99, 0.99]
    spanning = {"valuetype": "string", "stringvalue": unit, "numbercolumnsspanned": 2}
    assert values(ods([["", spanning], header, ["a", 20, 99]]), "post_fault_voltage") == [0.99]


def test_a_hidden_sheet_is_read_only_by_name():
    old = [["name", "fault_voltage"], ["a", 0.3]]
    assert values(xlsx([["fault_voltage"], [0.2]], hidden=old)) == [0.2]
    assert values("book.xlsx", sheet="old") == [0.3]
    with pytest.raises(ValueError, match=r"no visible sheet has a header\. To read 'old'"):
        load_scenarios(xlsx([["notes"]], hidden=old))


def test_a_stray_cell_in_the_far_corner_does_not_exhaust_the_memory():
    path = xlsx(
        [["fault_voltage"], [0.2]], edits={b'r="2"': b'r="999999"', b'"A2"': b'"XFD999999"'}
    )
    with pytest.raises(ValueError, match="spans more than 50,000,000 cells"):
        load_scenarios(path)
