"""`jaxes ask` and `jaxes tell`."""

import csv
import io
import shutil
from pathlib import Path

import pytest
from helpers import DATA

from jaxes.cli.laboratory.campaign import Campaign

pytestmark = pytest.mark.xdist_group("campaigns")
BEGIN = "ask lab.csv -n 8 --param celsius=20:120:step=0.5 --param ph=2:9 "
BEGIN += "--param salt=NaCl,=KCl,Ölsäure --maximize"
SHEET, STATE = Path("lab.csv"), Path("lab.jaxes")


def rows():
    return list(csv.DictReader(io.StringIO(SHEET.read_text(encoding="utf-8-sig"))))


def save(table, delimiter=",", commas=False, encoding="utf-8", title="", between=""):
    cells = [list(table[0]), *([str(cell) for cell in row.values()] for row in table)]
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter)
    writer.writerows([[cell.replace(".", ",") if commas else cell for cell in row] for row in cells])
    SHEET.write_bytes((title + text.getvalue().replace("\r\n", "\r\n" + between)).encode(encoding))


def crop(row):
    return round(80 - ((float(row["celsius"]) - 85) / 9) ** 2 - 2 * (float(row["ph"]) - 6) ** 2, 2)


def result():
    return Campaign.load(STATE).optimizer.result


@pytest.fixture
def table(jaxes_says):
    jaxes_says(BEGIN)
    return [row | {"result": crop(row)} for row in rows()]


def test_a_day_in_the_laboratory(table, jaxes_says):
    assert {row["salt"] for row in table} == {"NaCl", "'=KCl", "Ölsäure"}
    table = [row | {"remarks": ""} for row in table]
    table[0] |= {"celsius": 85.2, "ph": 6, "result": 802, "remarks": 'cloudy, "milky";\nstirred'}
    for row, text in zip(table[1:], ("", "Failed", "skip"), strict=False):
        row["result"] = text
    table.append(table[4] | {"trial": "", "celsius": 60, "result": 71.5})
    save(table[::-1])
    assert "new results: 6; skipped: 1; rows of your own added: 1" in jaxes_says("tell lab.csv")
    assert (result().fun, result().x["celsius"], result().nfev, result().failures) == (802, 85.2, 6, 1)
    files = STATE.read_bytes(), SHEET.read_bytes()
    assert "nothing new" in jaxes_says("tell lab.csv")
    assert (STATE.read_bytes(), SHEET.read_bytes()) == files

    table[0]["result"], table[-1]["result"] = 80.2, 81.5
    save(table)
    before, said = SHEET.read_bytes(), jaxes_says("ask lab.csv -n 4")
    assert "corrected: 1; rows of your own added: 1; rows of your own withdrawn: 1" in said
    assert SHEET.read_bytes().startswith(before)
    assert [row["trial"] for row in rows()[9:]] == ["9", "10", "11", "12"]
    assert (result().fun, result().nfev) == (81.5, 6)
    assert "6; 5 pending" in jaxes_says("status lab.csv")
    jaxes_says("report lab.csv")
    assert "<td>added</td>" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "style",
    [
        {"delimiter": ";", "commas": True, "encoding": "cp1252"},
        {"delimiter": ";"},
        {"commas": True, "encoding": "utf-8-sig"},
        {"delimiter": "\t", "commas": True, "encoding": "utf-16"},
        {"title": "Salt screen, trial, March\r\n,,,,\r\n", "between": ",,,,\r\n\r\n"},
    ],
)
def test_any_way_of_saving_gives_the_same_campaign(style, table, jaxes_says):
    said = []
    shutil.copy(STATE, "begun")
    for own in ({}, style):
        shutil.copy("begun", STATE)
        save(table, **own)
        said.append([jaxes_says(line) for line in ("tell lab.csv", "ask lab.csv -n 2", "tell lab.csv")])
    assert said[0] == said[1]
    assert "new results: 8" in said[0][0]
    last = SHEET.read_text(encoding=style.get("encoding", "utf-8")).splitlines()[-1]
    assert last.startswith("10" + style.get("delimiter", ","))
    assert ("." in last) != style.get("commas", False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"result": "7l.5"}, "row 4, column 'result': '7l.5' is not a number"),
        ({"result": "#DIV/0!"}, "row 4, column 'result'"),
        ({"celsius": "850"}, "row 4, column 'celsius': '850' is outside the range from 20 to 120"),
        ({"ph": ""}, "row 4, column 'ph': '' is empty"),
        ({"ph": "06. Mai"}, "row 4, column 'ph'"),
        ({"salt": "KCI"}, "row 4, column 'salt': 'KCI' is not among"),
        ({"trial": "1"}, "row 4, column 'trial': 1 is in row 2 too"),
        ({"trial": "9"}, "row 4, column 'trial': 9 was never asked for"),
    ],
)
def test_a_cell_that_cannot_be_read_is_named_and_nothing_changes(change, message, table, jaxes_says):
    save([row | change if place == 2 else row for place, row in enumerate(table)])
    files = STATE.read_bytes(), SHEET.read_bytes()
    for command in ("tell", "ask"):
        assert message in jaxes_says(f"{command} lab.csv", 2)
    assert (STATE.read_bytes(), SHEET.read_bytes()) == files


def test_numbers_that_could_be_read_in_two_ways_are_refused(jaxes_says):
    for text, message in (("a;result\n3;1.200", "decimals or thousands"), ("a,result\n3,71,5", "more cells")):
        SHEET.write_text(text)
        assert message in jaxes_says("ask lab.csv --param a=1:9", 2)
        assert not STATE.exists()


def test_earlier_rows_begin_a_campaign_under_a_constraint(jaxes_says):
    SHEET.write_text("Old runs\nyield (%);cost;a\n70,5;9;3\n60,5;2;4\n")
    line = "ask lab.csv --param a=1:9 --value yield --constraint 'cost <= 5' --maximize --max-evals 2"
    assert "rows of your own added: 2" in jaxes_says(line)
    assert SHEET.read_text().startswith("Old runs\nyield (%);cost;a;trial\n70,5;9;3\n60,5;2;4\n;;")
    assert "cost = 2 (at most 5: met)" in jaxes_says("tell lab.csv")
    assert (result().fun, result().nfev) == (60.5, 0)
    assert "No more experiments" in jaxes_says(f"{line} -n 3")
    assert "trial 4:" in jaxes_says("ask lab.csv -n 2 --max-evals 9")
    assert "began with another --param" in jaxes_says("ask lab.csv --param a=1:10", 2)


def test_rows_that_were_saved_over_come_back_and_so_can_a_campaign(table, jaxes_says):
    save(table)
    jaxes_says("ask lab.csv -n 2")
    asked = rows()[8:]
    save(table[1:])
    assert "still counted: the results of 1." in jaxes_says("ask lab.csv -n 2")
    assert rows()[7:] == asked
    STATE.unlink()
    assert "rows of your own added: 7" in jaxes_says(BEGIN)
    assert rows()[9]["trial"] == "11"


def test_a_stored_campaign_goes_on(jaxes_says):
    for file in (SHEET, STATE):
        shutil.copy(DATA / f"campaign-v3{file.suffix}", file)
    assert "new results: 1; corrected: 1" in jaxes_says("ask lab.csv")
    assert (result().fun, result().nfev, result().aux) == (7.5, 2, {"cost": 4, "result": 7.5})
    assert [row["trial"] for row in rows()] == ["1", "2", "3", "", "4"]
