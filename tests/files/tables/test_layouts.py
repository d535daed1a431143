"""Signals in columns, in rows and in long form."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pwcgpu

RNG = np.random.default_rng(0)
TRACES = (10.0 * RNG.normal(size=(100, 1)) + RNG.normal(size=(100, 60))).round(4)


@pytest.fixture
def read(tmp_path):
    def write_and_read(rows, **options):
        path = tmp_path / "table.csv"
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return pwcgpu.read(path, **options)

    return write_and_read


@pytest.mark.parametrize("column", [["b", "A (mV)"], ["B", "a"], [2, 1], ["2", "1"], (-1, -2)])
def test_columns_by_name_or_index(read, column):
    recording = read([["t", "A (mV)", "b"], [0, 1.5, 2.5], [1, 3.5, 4.5]], column=column)
    assert recording.names == ("b", "A (mV)")
    assert_array_equal(recording, [[2.5, 4.5], [1.5, 3.5]])
    assert_array_equal(recording.time, [0, 1])


def test_an_unnamed_even_first_column_is_time_unless_told_otherwise(read):
    rows = [[i / 10, value] for i, value in enumerate(TRACES[0])]
    assert_array_equal(read(rows), TRACES[:1])
    assert_array_equal(read(rows).time, np.arange(60) / 10)
    assert read(rows, time_column="none").signals.shape == (2, 60)
    assert_array_equal(read(rows, time_column=1).time, TRACES[0])


@pytest.mark.parametrize("name", ["x", "position", "depth", "T"])
def test_a_noisy_column_with_the_name_of_an_axis_is_a_signal(read, name):
    recording = read([[name, "y"], *TRACES[:2].T])
    assert recording.names == (name, "y")
    assert recording.time is None


@pytest.mark.parametrize("count", [1, 3, 20, 100])
def test_orientation_of_a_bare_matrix(read, count):
    assert_array_equal(read(TRACES[:count]), TRACES[:count])
    assert_array_equal(read(TRACES[:count].T), TRACES[:count])


def test_a_matrix_that_shows_no_orientation_is_not_guessed(read):
    noise = np.random.default_rng(1).normal(size=(30, 40))
    with pytest.raises(ValueError, match=r'layout="rows" \(--layout rows\)'):
        read(noise)
    assert_array_equal(read(noise, layout="rows"), noise)
    assert_array_equal(read(noise, layout="columns"), noise.T)


def test_rows_after_metadata(read):
    rows = [["id", "x [nm]", *range(60)], *([7 + i, 0.5, *row] for i, row in enumerate(TRACES))]
    assert_array_equal(read(rows), TRACES)
    assert read(rows).names[:2] == ("7", "8")
    assert_array_equal(read(rows, column=["9", 0]), TRACES[[2, 0]])
    assert_array_equal(read(rows[1:], meta_columns=2), TRACES)


@pytest.mark.parametrize("corner", ["name", "spot", "whatever", "", "time"])
def test_named_rows_below_their_times(read, corner):
    rows = [[corner, *np.arange(60) / 2], ["a", *TRACES[0]], ["b", *TRACES[1]]]
    recording = read([["Title"] + [""] * 60, *rows])
    assert recording.names == ("a", "b")
    assert_array_equal(recording, TRACES[:2])
    assert_array_equal(recording.time, np.arange(60) / 2)


def test_rows_of_unequal_length(read):
    recording = read([TRACES[0, :40], TRACES[1], TRACES[2, :20]])
    assert [len(signal) for signal in recording.signals] == [40, 60, 20]
    assert recording.gaps == 0
    assert_array_equal(np.asarray(recording)[2], [*TRACES[2, :20], *[np.nan] * 40])


@pytest.mark.parametrize(("name", "ids"), [("trace", (9, 4)), ("cell", (9, 4)), ("site", "ba")])
@pytest.mark.parametrize("interleaved", [False, True])
def test_long_form(read, name, ids, interleaved):
    rows = [[ids[k], i / 2, TRACES[k, i]] for k in (0, 1) for i in range(30 + 5 * k)]
    rows.sort(key=lambda row: interleaved and row[1])
    recording = read([[name, "t", "v"], *rows])
    assert recording.names == tuple(map(str, ids))
    for k in (0, 1):
        assert_array_equal(recording.signals[k], TRACES[k, : 30 + 5 * k])
        assert_array_equal(recording.time[k], np.arange(30 + 5 * k) / 2)
    assert read([[name, "t", "v"], *rows], id_column="none", column="v").signals.shape == (1, 65)


def test_long_form_with_several_columns_and_literal_ids(read):
    rows = [["k", "a", "b"], ["01", 1.5, 2], ["1", 3.5, 4], ["01", 5.5, 6], ["1", 7.5, 8]]
    recording = read(rows, id_column="k")
    assert recording.names == ("01/a", "01/b", "1/a", "1/b")
    assert_array_equal(recording.signals, [[1.5, 5.5], [2, 6], [3.5, 7.5], [4, 8]])


def test_a_state_column_does_not_split_a_signal(read):
    states = np.random.default_rng(2).integers(2, size=60)
    rows = [[i, "ab"[s], s, v] for i, (s, v) in enumerate(zip(states, TRACES[0], strict=True))]
    assert_array_equal(read([["time", "state", "state_id", "v"], *rows]), TRACES[:1])


def test_a_missing_id_is_reported(read):
    with pytest.raises(ValueError, match="line 3 has no id"):
        read([["k", "v"], ["a", 1.5], ["", 2.5], ["b", 3.5]], id_column="k")


@pytest.mark.parametrize("second", ["time", "time.1"])
def test_each_signal_keeps_the_time_column_before_it(read, second):
    recording = read([["time", "a", second, "b"], [0, 1.5, 0, 2], [1, 2.5, 2, 1]])
    assert_array_equal(recording, [[1.5, 2.5], [2, 1]])
    assert_array_equal(recording.time, [[0, 1], [0, 2]])


def long_rows(*ids):
    """A row for each of 20 samples of each id, which may have several parts."""
    return [[*id_, i, TRACES[k, i]] for k, id_ in enumerate(ids) for i in range(20)]


@pytest.mark.parametrize(
    ("header", "outer", "inner"),
    [(["movie", "molecule"], "12", "12"), (["mix", "trace"], "ab", "xy")],
)
def test_ids_that_are_used_again_take_two_columns(read, header, outer, inner):
    ids = [(a, b) for a in outer for b in inner]
    rows = [[*header, "frame", "v"], *long_rows(*ids)]
    for recording in (read(rows), read(rows, id_column=header)):
        assert recording.names == tuple(map("/".join, ids))
        assert_array_equal(recording, TRACES[:4, :20])
    assert "turns back 2 times" in read(rows, id_column=header[1], column="v").notes[-1]


def test_a_shuffled_long_table_is_put_in_order(read):
    rows = sorted(long_rows("a", "b"), key=lambda row: (row[0], row[2]))
    recording = read([["id", "time", "v"], *rows])
    assert_array_equal(recording, TRACES[:2, :20])
    assert "put in order" in recording.notes[-1]


def test_an_axis_that_is_no_clock_leaves_the_order_alone(read):
    rows = [[id_, TRACES[9, i], value] for id_, i, value in long_rows("a", "b")]
    assert_array_equal(read([["id", "time", "v"], *rows]), TRACES[:2, :20])


@pytest.mark.parametrize(("name", "ids"), [("sensor", "AB"), ("sensor_id", "12"), ("HoleID", "AB")])
def test_sources_that_report_in_no_order(read, name, ids):
    which = np.r_[0, np.random.default_rng(3).integers(2, size=59)]
    rows = [[i, ids[k], TRACES[k, i]] for i, k in enumerate(which)]
    recording = read([["timestamp", name, "v"], *rows])
    for k in (0, 1):
        assert_array_equal(recording.signals[k], TRACES[k, which == k])


@pytest.mark.parametrize(
    ("header", "parts", "first"),
    [
        (["year", "month"], lambda i: [2000 + i // 12, 1 + i % 12], "2000 1"),
        (["Year", "Quarter"], lambda i: [2000 + i // 4, f"Q{1 + i % 4}"], "2000 Q1"),
        (["date", "hour"], lambda i: [f"2020-01-0{1 + i // 24}", i % 24], "2020-01-01 0"),
        (
            ["Time", "Date"],
            lambda i: [f"{i % 24}:00", f"2020-01-0{1 + i // 24}"],
            "2020-01-01 0:00",
        ),
    ],
)
def test_the_parts_of_a_date_make_one_axis(read, header, parts, first):
    recording = read([[*header, "v"], *([*parts(i), v] for i, v in enumerate(TRACES[0]))])
    assert_array_equal(recording, TRACES[:1])
    assert recording.time[0] == first


@pytest.mark.parametrize(
    ("name", "values"),
    [("position (nm)", np.arange(60) // 10 * 8), ("trace", (100 + 9 * TRACES[0]).astype(int))],
)
def test_a_signal_with_the_name_of_an_axis_or_an_id(read, name, values):
    recording = read([["frame", name, "v"], *zip(range(60), values, TRACES[1], strict=True)])
    assert_array_equal(recording, [values, TRACES[1]])


def test_time_is_not_the_signal_when_the_signal_is_spoiled(read):
    with pytest.raises(ValueError, match=r"column 'rh'.*%' is not a number"):
        read([["time", "rh"], *([i, f"{v}%"] for i, v in enumerate(TRACES[0]))])


@pytest.mark.parametrize(
    ("totals", "options"),
    [
        ([[], ["", 99.5]], {}),
        ([["Mean", 2.5], ["Std Dev", 1.5], ["SEM", 0.5]], {}),
        ([["Peak", 2.5], [], ["Area", 1.5], []], {"skip_footer": 2}),
    ],
)
def test_totals_are_not_samples(read, totals, options):
    assert_array_equal(read([["time", "v"], *enumerate(TRACES[0]), *totals], **options), TRACES[:1])


def test_rows_that_may_be_totals_are_pointed_out(read):
    rows = [["a", "b"], *TRACES[:2].T, ["", ""], [9.5, 8.5]]
    assert "--skip-footer 1" in read(rows).notes[-1]
    assert_array_equal(read(rows, skip_footer=1), TRACES[:2])
    with pytest.raises(ValueError, match="leaves none of 61 rows"):
        read(rows, skip_footer=61)


@pytest.mark.parametrize("data", [TRACES[:2], (100 + TRACES[:4]).astype(int)])
def test_a_header_that_counts_the_columns(read, data):
    assert_array_equal(read([range(len(data)), *data.T]), data)


def test_a_first_row_that_may_be_a_header_is_pointed_out(read):
    rows = [[405, 488], *TRACES[:2].T]
    assert "--header" in read(rows).notes[0]
    assert_array_equal(read(rows, header=True), TRACES[:2])
    assert (
        read([[0, 1], *([i / 64, v] for i, v in enumerate(TRACES[0, :20], 1))]).signals[0, 0] == 1
    )


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ([["", "m1", "m2"], ["time", "donor", "donor"]], ("m1 donor", "m2 donor")),
        ([["Log"], ["TIMESTAMP", "a", "b"], ["TS", "RN", "Deg C"], ["", "Smp", "Avg"]], ("a", "b")),
    ],
)
def test_headers_of_several_rows(read, top, names):
    recording = read([*top, *zip(range(60), *TRACES[:2], strict=True)])
    assert recording.names == names
    assert_array_equal(recording, TRACES[:2])


def test_a_word_for_no_reading_is_not_the_header(read):
    rows = [["Au"], ["bdl"], ["bdl"], *TRACES[:1].T]
    with pytest.raises(ValueError, match="line 2, column 'Au'"):
        read(rows)
    assert_array_equal(read(rows, null="bdl"), [[np.nan, np.nan, *TRACES[0]]])
