"""Delimited text as people save it."""

import csv

import pytest

from dpptest import read_baskets
from tests.files.samples import NAMES, ROWS, as_text, assert_clean, assert_refused, save

CLEAN = as_text()
HEADER, BODY = CLEAN.split("\n", 1)
SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "tabs": as_text(delimiter="\t"),
    "pipes": as_text(delimiter="|"),
    "declared semicolons": "sep=;\n" + as_text(delimiter=";"),
    "quoted": as_text(quoting=csv.QUOTE_ALL),
    "padded quotes": as_text(quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "header case": " ORDER_ID ,item,note,QUANTITY,unitprice\n" + BODY,
    "wrapped header": HEADER.replace("Unit Price", '"Unit\nPrice"') + "\n" + BODY,
    "title": '"Sales; by Item\nJanuary,,,,\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "closing separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "closing separator in header": HEADER + ",\n" + BODY,
    "cell over two lines": CLEAN.replace("mug, large", "mug,\nlarge"),
    "stray quotes": CLEAN.replace("again", '"best" mug'),
    "protected ids": CLEAN.replace(",007,", ',="007",'),
    "invisible padding": CLEAN.replace("85123A", "\u200b85123A\xa0"),
}
REFUSED = {
    "it is empty": "",
    "header but no rows": HEADER,
    "'Item' is duplicated, in columns 2 and 3": CLEAN.replace("Note", "Item"),
    "did you mean 'Unit Prices'": CLEAN.replace("Price", "Prices"),
    "line 6 has a cell count of 6, not 5": CLEAN.replace("2.70", "2,70"),
    "line 2 has a cell count of 6": CLEAN.replace('"mug, large"', "mug, large"),
    "line 8 has a cell count of 2": CLEAN[:-6],
    "line 3 has a cell count of 1": CLEAN.replace("1001,NA", "page two\n1001,NA"),
    "line 7 has a quote": CLEAN.replace("again", '"again'),
    "line 5 has a quote": CLEAN.replace("returned", '"big').replace("again", '12"'),
    "line 8 has a quote": CLEAN.rstrip() + '"3',
    "line 6, column 'Order ID'.*rounded by a spreadsheet": CLEAN.replace("0999", "5.4E+12"),
    "longer than 500": CLEAN.replace("gift", "x" * 501),
    "binary data": b"PAR1\x00\x00\x15\x04" + bytes(range(256)),
    "mixes encodings.*line 9": CLEAN.encode() + "5,é,,1,1\n".encode("cp1252"),
    "not valid utf-16": CLEAN.encode("utf-16")[:-1],
}


@pytest.mark.parametrize("name", SAME)
def test_layouts_give_the_clean_result(tmp_path, name):
    assert_clean(read_baskets(save(tmp_path, SAME[name]), *NAMES))


@pytest.mark.parametrize("cause", REFUSED)
def test_faults_are_named(tmp_path, cause):
    assert_refused(f"orders.csv: .*{cause}", save(tmp_path, REFUSED[cause]), *NAMES)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings_give_the_clean_result(tmp_path, encoding):
    assert_clean(read_baskets(str(save(tmp_path, CLEAN.encode(encoding))), *NAMES))


@pytest.mark.parametrize(
    ("encoding", "items"),
    [
        ("cp1252", "açúcar maçã pão"),
        ("cp1252", "20° Brand™ Café £2"),
        ("cp1250", "Jabłka Masło mąka Świeży Żółty"),
        ("cp1251", "Молоко Хлеб Чай"),
        ("cp932", "お茶 りんご コーヒー 牛乳"),
    ],
)
def test_a_guessed_code_page_is_announced(tmp_path, encoding, items):
    path = save(tmp_path, as_text([["o", "i"], *enumerate(items.split())]).encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}"):
        assert read_baskets(path, "o", "i").items.tolist() == items.split()


def test_column_names_or_the_option_settle_the_code_page(tmp_path):
    path = save(tmp_path, "Sipariş,Ürün,i\n1,Şeker,Şeker\n".encode("cp1254"))
    with pytest.warns(UserWarning, match="cp1254"):
        assert read_baskets(path, "Sipariş", "Ürün").items.tolist() == ["Şeker"]
    assert read_baskets(path, "Sipariş", "i", encoding="cp1254").items.tolist() == ["Şeker"]


def test_rows_that_are_not_orders_are_counted(tmp_path):
    text = as_text(ROWS[:3]) + "\ufeff" + HEADER.upper() + "\n" + as_text(ROWS[3:])
    baskets = read_baskets(save(tmp_path, text + "Total,,,,1255.55\nEnd of report\n"), *NAMES)
    assert_clean(baskets, repeated_header=1, no_item_id=1, note_below_the_table=1)


def test_whole_numbers_saved_as_floats_lose_the_point_only_if_all_have_it(tmp_path):
    baskets = read_baskets(save(tmp_path, "o,i\n7.0,1.0\n8.0,1\n"), "o", "i")
    assert (baskets.ids.tolist(), baskets.items.tolist()) == (["7", "8"], ["1", "1.0"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"item": None}, "both the basket and the item"),
        ({"item": "order id"}, "both name the column"),
        ({"value": " "}, "column name is empty"),
        ({"encoding": "klingon"}, "unknown encoding"),
        ({"encoding": "ascii"}, "line 3 is not valid ascii"),
        ({"separator": "::"}, "one character"),
        ({"decimal": ";"}, "decimal must be"),
        ({"decimal": ","}, "give the value column"),
        ({"sheet": "Orders"}, "does not apply"),
    ],
)
def test_bad_options(tmp_path, options, cause):
    assert_refused(cause, save(tmp_path, CLEAN), **{"basket": "Order ID", "item": "Item"} | options)


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"cannot read .*absent"):
        read_baskets(tmp_path / "absent")
    with pytest.raises(OSError, match="cannot read"):
        read_baskets(tmp_path)
    assert_refused("from_lists", [[1, 2]])
