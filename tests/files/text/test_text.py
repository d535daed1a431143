"""Text as people save it gives the clean file's result, or says what to set."""

import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pwcgpu

TIME = [0.0, 0.25, 0.5, 0.75, 1.0, 1.25]
FORCE = [1.5, -2.25, 1234.5, 0.125, -7.0, 3.75]
LENGTH = [10.5, 11.25, 9.5, 12.5, 8.75, 10.25]
HEADER = "time,force,Länge\n"
BODY = "".join(f"{t},{f},{x}\n" for t, f, x in zip(TIME, FORCE, LENGTH, strict=True))
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NAN = np.nan

FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": re.sub("(?m)^(?=.)|,", "    ", CLEAN),
    "comma and space": CLEAN.replace(",", ", "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "sep line": "sep=;\n" + GERMAN,
    "decimal commas": GERMAN,
    "decimal commas, tabs": GERMAN.replace(";", "\t"),
    "decimal commas, spaces": GERMAN.replace(";", " "),
    "decimal commas, quoted": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": GERMAN.replace("1234,5", "1.234,5"),
    "thousands spaces": GERMAN.replace("1234,5", "1\u202f234,5"),
    "minus sign": CLEAN.replace("-", "−"),
    "plus and exponent": CLEAN.replace("1234.5", "+1.2345D+003"),
    "full-width digits": CLEAN.replace("1234", "１２３４"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n  \n"),
    "empty rows": CLEAN.replace("\n0.5", "\n,,\n0.5") + ",,\n,,\n",
    "title": "Run 7, second try\n\n" + CLEAN,
    "padded title": "Run 7,,\n,,\n" + CLEAN,
    "settings": "Rate,1000\nGain,2,4\nDate,2024-01-31\n" + CLEAN,
    "long title block": "".join(f"Setting {i},{i}\n" for i in range(300)) + CLEAN,
    "group names": ",probe,probe\n" + CLEAN,
    "units": HEADER + "s,pN,nm\n" + BODY,
    "bracketed units": HEADER + "(s),[pN],(a.u.)\n\n" + BODY,
    "dashes for units": HEADER + "-,-,-\n" + BODY,
    "some dashes for units": "tag," + HEADER + ",,-,-\n" + re.sub("(?m)^(?=.)", "a,", BODY),
    "comments": "# a, b\n" + CLEAN.replace("\n0.5", "\n% paused\n// 1,2,3\n0.5") + "# end\n",
    "trailing comment": CLEAN.replace("10.5\n", "10.5 # start\n"),
    "commented header": "# by hand\n# " + CLEAN,
    "rule": HEADER + "-----------\n" + BODY,
    "footer": CLEAN + "Total,1230.625,62.75\nEnd of data\n",
    "control bytes": CLEAN.replace("9.5", "9.5\x00").replace("0.75", "\x0c0.75") + "\x00\x1a",
    "decomposed accents": CLEAN.replace("ä", "a\u0308"),
    "row numbers": "," + HEADER + "".join(f"{i},{r}\n" for i, r in enumerate(BODY.split())),
    "R row names": HEADER + "".join(f'"{i + 1}",{r}\n' for i, r in enumerate(BODY.split())),
    "text column": CLEAN.replace("\n", ',"a, b;\nc"\n'),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "trace.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return pwcgpu.read(path, **options)

    return write_and_read


def assert_clean(recording):
    assert_array_equal(recording.signals, [FORCE, LENGTH])
    assert_array_equal(recording.time, TIME)
    assert (recording.names, recording.time_name) == (("force", "Länge"), "time")
    assert recording.gaps == 0


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    assert_clean(read(CLEAN.encode(encoding)))


def test_another_code_page_keeps_its_numbers_and_names_the_option(read):
    content = CLEAN.replace("Länge", "Длина").encode("cp1251")
    assert_array_equal(read(content).signals, [FORCE, LENGTH])
    assert "--encoding" in read(content).notes[0]
    with pytest.raises(ValueError, match="--encoding"):
        read(content, column="Длина")
    assert read(content, encoding="cp1251").names == ("force", "Длина")


@pytest.mark.parametrize("cell", ["", "NaN", "NA", "n/a", "#N/A", "#DIV/0!", "-", "-999.00", "bad"])
@pytest.mark.parametrize("row", [0, 1, 3])
def test_gaps_keep_their_place(read, cell, row):
    rows = ["1.5,2.5", "3.5,0.5", "2.5,7.5", "0.5,1.5"]
    rows[row] = f"{cell},9.5"
    recording = read("\n".join(["a,b", *rows]), null=[-999, "bad"])
    assert recording.signals.shape == (2, 4)
    assert np.argwhere(np.isnan(recording.signals)).tolist() == [[0, row]]
    assert recording.gaps == 1


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5\n2.5\n", [[1.5, 2.5]]),
        ("7\n", [[7]]),
        ("NaN\n1.5\n2.5\nNaN\n", [[NAN, 1.5, 2.5, NAN]]),
        ('v\n""\n1.5\n""\n', [[NAN, 1.5, NAN]]),
        ("Channel 1\n1.5\n2.5\n", [[1.5, 2.5]]),
        ("time\n1.5\n2.5\n", [[1.5, 2.5]]),
        ("value\n1,5\n2,25\n", [[1.5, 2.25]]),
        ("1,5\n2,05\n", [[1.5, 2.05]]),
        ("1,5\n2\n3,5\n", [[1.5, 2, 3.5]]),
        ("value\n1 234,5\n2 345,5\n", [[1234.5, 2345.5]]),
        ("a,b\n1,5\n2,25\n", [[1, 2], [5, 25]]),
        ("0,523\n1,611\n2,480\n3,502\n", [[523, 611, 480, 502]]),
        ("100 200\n300 400\n", [[100, 300], [200, 400]]),
        ("1.5,2.5,3.5\n", [[1.5, 2.5, 3.5]]),
        ("a,b\n1.5,2.5\n,\n3.5,4.5\n", [[1.5, NAN, 3.5], [2.5, NAN, 4.5]]),
        ("a;b\n1;2\n; 5\n3;4\n", [[1, NAN, 3], [2, 5, 4]]),
        ("a\tb\n\t2.5\n3.5\t4.5\n", [[NAN, 3.5], [2.5, 4.5]]),
        ("a,b\n1.5\n3.5,4.5\n0.5,1.5\n", [[1.5, 3.5, 0.5], [NAN, 4.5, 1.5]]),
        ("Report,\n,\n1.5,2.5\n3.5,4.5\n", [[1.5, 3.5], [2.5, 4.5]]),
        ("0,1,2\n1.5,2.5,3.5\n0.5,1.5,0.5\n", [[1.5, 0.5], [2.5, 1.5], [3.5, 0.5]]),
        (",0\n0,1.5\n1,0.5\n2,2.5\n3,0.5\n", [[1.5, 0.5, 2.5, 0.5]]),
        ("time,405,488\n0,1.5,2.5\n1,0.5,3.5\n", [[1.5, 0.5], [2.5, 3.5]]),
        ("tag,v\n1_1,1.5\n1_2,2.5\n", [[1.5, 2.5]]),
        ("Run 7\na,b\n1,5\n2,7\n", [[1, 2], [5, 7]]),
        ("Name: x\nPoints: 2\n1.5 2.5\n3.5 4.5\n", [[1.5, 3.5], [2.5, 4.5]]),
        ("Title\nGain: 2.5\n1.5\n3.5\n4.5\n", [[1.5, 3.5, 4.5]]),
        ("| a | b |\n|---|---|\n| 1.5 | 2 |\n| 2.5 | 3 |\n", [[1.5, 2.5], [2, 3]]),
        ("sample,v\nA,1.5\nA,2.5\nB,3.5\nB,1\n", [[1.5, 2.5], [3.5, 1]]),
        ("Rate,10\nsite,v\nx,1.5\ny,2.5\n", [[1.5, 2.5]]),
    ],
)
def test_small_files(read, content, expected):
    assert_array_equal(read(content).signals, np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("1,5\n7,25\n", 'decimal="," (--decimal ,)', {"decimal": ","}, [[1.5, 7.25]]),
        ("1,5\n7,25\n", "--delimiter ,", {"delimiter": ","}, [[1, 7], [5, 25]]),
        ("a;b\n1,234;5\n2,345;6\n", "--decimal .", {"decimal": "."}, [[1234, 2345], [5, 6]]),
        ("a\n1.234\n987\n", "--decimal ,", {"decimal": ","}, [[1234, 987]]),
        ("a;b\n1.5;2,5\n", "--decimal ,", {"decimal": ",", "column": "b"}, [[2.5]]),
        ("a\n1.5\nERR\n2.5\n", "--null ERR", {"null": "ERR"}, [[1.5, NAN, 2.5]]),
        ("a,b\nERR,1.5\n2.5,3.5\n", "line 2, column 'a'", {"column": "b"}, [[1.5, 3.5]]),
        ("ERR,1.5\n2.5,3.5\n", "line 1", {"column": 1}, [[1.5, 3.5]]),
        ("a\n1.5 V\n2.5\n3.5\n", "line 2", {"skip_rows": 2}, [[2.5, 3.5]]),
        ("a\n1.5\n2.5\n3.5x\n", "line 4", {"null": "3.5x"}, [[1.5, 2.5, NAN]]),
        ("a\n12\n3\x004\n56\n", "line 3", {"skip_rows": 3}, [[56]]),
        ("a,b\n1.5,2\na,b\n3.5,4\n", "second table", {"skip_rows": 2}, [[3.5], [4]]),
        ('a,b\n1.5,"x\n2.5,y\n', "line 2 opens", {"skip_rows": 2}, [[2.5]]),
        ("2\n1.5 2.5\n3.5 0.5\n", "--skip-rows", {"skip_rows": 1}, [[1.5, 3.5], [2.5, 0.5]]),
        ("1:5\n2:7\n", "--delimiter", {"delimiter": ":"}, [[1, 2], [5, 7]]),
    ],
)
def test_a_doubt_names_what_settles_it(read, content, flag, options, expected):
    with pytest.raises(ValueError, match=re.escape(flag)):
        read(content)
    assert_array_equal(read(content, **options).signals, expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("\n \n", {}, "empty"),
        ("[1.5, 2.5, 3.5]", {}, "JSON"),
        ("v\nOVERFLOW\n1.5\n2.5\n", {}, "line 2, column 'v'"),
        ("1.0-2.0 3.0\n1.0 2.0 3.0\n1.0 2.0 4.0\n", {}, "line 1 has 2 fields"),
        ("1.5,2\n3.5,4\n\nc,d,e\n1,2,3\n3,4,5\n5,6,7\n", {}, "--skip-rows 2"),
        ("a,b\n", {}, "no rows of numbers"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", {}, "header has 2"),
        ("1.5 2.5 3.5\n1.5 2.5\n1.5 2.5 3.5\n", {}, "line 2 has 2 fields"),
        ('{"raw": [1, 2]}', {}, "JSON"),
        (bytes(range(256)) * 4, {}, "binary"),
        (b"\x80\x04K\x01.", {}, "pickle"),
        (CLEAN, {"column": "speed"}, "'time', 'force', 'Länge'"),
        (CLEAN, {"column": 3}, "from 0 to 2"),
        (CLEAN, {"column": 1.5}, "a name or an index"),
        ("a,a\n1.5,2\n", {"column": "a"}, r"columns \[0, 1\]"),
        (CLEAN, {"encoding": "martian"}, "unknown encoding"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
        (CLEAN, {"decimal": ";"}, "--decimal"),
        (CLEAN, {"delimiter": "::"}, "one character"),
        (CLEAN, {"layout": "wide"}, "--layout"),
        (CLEAN, {"layout": "long"}, "--id-column"),
        (CLEAN, {"skip_rows": -1}, "--skip-rows"),
        (CLEAN, {"skip_rows": 99}, "no rows of numbers"),
    ],
)
def test_mistakes(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "form", ["2024-01-{:02}", "{}/1/2024", "{:02}.01.2024 10:30", "{} Jan 2024", "10:{:02}:00.5"]
)
def test_dates_are_carried_as_written(read, form):
    dates = [form.format(day) for day in (1, 2, 3)]
    recording = read("when,level\n" + "".join(f"{d},{i * i}\n" for i, d in enumerate(dates)))
    assert recording.time.tolist() == dates
    assert_array_equal(recording.signals, [[0, 1, 4]])


def test_date_and_clock_make_one_axis(read):
    recording = read("2024-01-31 23:59:00 1.5\n2024-02-01 00:00:00 2.5\n")
    assert recording.time.tolist() == ["2024-01-31 23:59:00", "2024-02-01 00:00:00"]
    assert_array_equal(recording.signals, [[1.5, 2.5]])


def test_nanosecond_timestamps_keep_every_digit(read):
    stamps = [1_700_000_000_000_000_001, 1_700_000_000_000_000_003]
    assert read(f"time,v\n{stamps[0]},1.5\n{stamps[1]},2.5\n").time.tolist() == stamps


def test_header_option(read):
    assert read("405,488\n1.5,2.5\n3.5,4.5\n", header=True).names == ("405", "488")
    assert read("0,1,2\n1.5,2.5,3.5\n", header=False).signals.shape == (3, 2)


@pytest.mark.parametrize("style", ["plain", "decimal commas", "late gap", "late text"])
def test_large_files_are_exact(read, style):
    values = np.random.default_rng(0).normal(size=(8000, 2))
    rows = [f"{a!r};{b!r}" for a, b in values.tolist()]
    if style.startswith("late"):
        rows[7000], values[7000] = ("1.5;" if style == "late gap" else "1.5;1_0"), (1.5, NAN)
    text = "\n".join(["a;b", *rows])
    if style == "late text":
        with pytest.raises(ValueError, match="line 7002, column 'b'"):
            read(text)
    else:
        text = text.replace(".", ",") if style == "decimal commas" else text
        assert_array_equal(read(text).signals, values.T)


def test_text_and_npy_need_no_extras(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN, encoding="utf-8")
    np.save(tmp_path / "a.npy", FORCE)
    script = (
        "import sys, pwcgpu; pwcgpu.read('a.csv'); pwcgpu.read('a.npy');"
        "print({'pandas', 'h5py', 'zarr', 'openpyxl', 'lasio', 'scipy', 'numba'} & {*sys.modules})"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output.strip() == "set()"
