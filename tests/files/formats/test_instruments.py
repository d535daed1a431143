"""Oscilloscopes, potentiostats, amplifiers and well logs, as their programs lay files out."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.files import read_however_saved, save_abf, save_tdms

import pwcgpu

X = np.random.default_rng(0).normal(size=(2, 30)).round(4)
TIME = -0.003 + 0.0002 * np.arange(30)


def rows(template, tops=()):
    tops = [*tops, *[",,"] * 30]
    return "".join(
        template.format(i=i + 7, t=f"{t:.6e}", a=a, b=b, top=top) + "\n"
        for i, (t, a, b, top) in enumerate(zip(TIME, *X, tops, strict=False))
    )


def tek(source):
    return [
        "Record Length,3.0e+01,",
        "Sample Interval,2.0e-04,",
        ",,",
        f"Source,{source},",
        "Vertical Units,V,",
        "Horizontal Units,s,",
    ]


def side_by_side(left, right):
    return "".join(f"{a}{b}\n" for a, b in zip(left.splitlines(), right.splitlines(), strict=True))


SCOPES = {
    "rigol": "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-4.4e-03,2.0e-04\n"
    + rows("{i},{a},{b},"),
    "rigol, below a title": "Bench 2\n\nX ,CH1 ,CH2 ,Start ,Increment\n"
    "Sequence,Volt,Volt,-4.4e-03,2.0e-04\n" + rows("{i},{a},{b}"),
    "rigol, no sequence": "X,CH1,CH2,Start,Increment,\nSequence,VOLT,VOLT,-3e-3,2e-4,\n"
    + rows(",{a},{b},"),
    "rigol, inline": "CH1V,CH2V,t0 =-3.0e-03, tInc = 2.0e-04,\n" + rows("{a},{b},,"),
    "rigol, inline, times": "Time(s),CH1(V),CH2(V),t0 = -0.003s, tInc = 2e-04s,\n"
    + rows("{t},{a},{b},,"),
    "row of units": "X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{t},{a},{b},"),
    "tektronix": side_by_side(
        rows("{top},  {t},  {a},", tek("CH1")), rows("{top},{t},{b},", tek("CH2"))
    ),
    "tektronix, settings above": "Model,XQ\nHorizontal Units,s,\nRecord Length,30,\n"
    "Vertical Units,V,V\nTIME,CH1,CH2\n" + rows("{t},{a},{b}"),
}


@pytest.mark.parametrize("kind", SCOPES)
def test_oscilloscopes(tmp_path, kind):
    recording = read_however_saved(tmp_path / "scope.csv", SCOPES[kind], ",")
    assert_array_equal(recording.signals, X)
    assert_allclose(recording.time, TIME, atol=1e-15)
    assert (recording.names, recording.units) == (("CH1", "CH2"), ("V", "V"))
    assert recording.sampling_rate == 5000
    (tmp_path / "scope.csv").write_text(SCOPES[kind].replace(",", ";").replace(".", ","))
    assert_array_equal(pwcgpu.read(tmp_path / "scope.csv"), X)


def test_tektronix_with_quoted_settings_and_no_source(tmp_path):
    tops = ['"Record Length",40,"Points"', '"Sample Interval",2e-4,s', '"",,']
    (tmp_path / "a.csv").write_text(rows("{top},{t},{a}", tops))
    for options in ({}, {"column": 4}):
        recording = pwcgpu.read(tmp_path / "a.csv", **options)
        assert_array_equal(recording.signals, X[:1])
        assert recording.sampling_rate == 5000
        assert "30 of 40 samples" in " ".join(recording.notes)


TITLE = "EC-Lab ASCII FILE\nNb header lines : 7  \n\nHold (V)   0,250   0,500\n1\t2\t3\n\n"
ECLAB = "mode\tox/red\ttime/s\tEwe/V\tQ charge/µA.h\tcycle number\t\n"
ECLAB += rows("2\t1\t{t}\t{a}\t{b}\t0.0E+000").replace(".", ",")


@pytest.mark.parametrize("title", [TITLE, ""])
def test_eclab(tmp_path, title):
    columns = ["Ewe/V", "Q charge/µA.h"]
    recording = read_however_saved(tmp_path / "a.txt", title + ECLAB, "\t", column=columns)
    assert_array_equal(recording.signals, X)
    assert_allclose(recording.time, TIME, atol=1e-15)
    assert (recording.names, recording.units) == (tuple(columns), ("V", "µA.h"))
    assert (recording.time_name, recording.time_unit) == ("time/s", "s")


def test_numbers_in_a_title_do_not_choose_the_delimiter(tmp_path):
    (tmp_path / "a.txt").write_text(
        "Run 3\n" + "Hold (V)   0,25013   0,50071\n" * 3 + ECLAB, "utf-8"
    )
    assert_array_equal(pwcgpu.read(tmp_path / "a.txt", column=["Ewe/V", "Q charge"]), X)


@pytest.mark.parametrize("ids", [(1, 2, 3), (0, 1, 2), (1,), (3, 7), (4, 9, 10, 17, 30)])
def test_stacked_traces(tmp_path, ids):
    traces = [np.random.default_rng(k).normal(300, 30, (9 + 3 * k, 2)) for k in range(len(ids))]
    table = np.vstack([np.c_[np.full(len(t), k), t] for k, t in zip(ids, traces, strict=True)])
    np.savetxt(tmp_path / "a.dat", table, "%16.7e")
    recording = pwcgpu.read(tmp_path / "a.dat")
    assert recording.names == tuple(f"{k}/signal_{j}" for k in ids for j in (1, 2))
    assert_allclose(
        np.concatenate(recording.signals), np.concatenate([t.T.ravel() for t in traces]), 1e-7
    )


@pytest.mark.parametrize("first", [np.repeat([0, 1, 0], 10), np.arange(30) // 3])
def test_states_and_coarse_clocks_are_no_ids(tmp_path, first):
    np.savetxt(tmp_path / "a.dat", np.c_[first, X.T])
    assert_array_equal(pwcgpu.read(tmp_path / "a.dat").signals[-2:], X)


def test_columns_of_equal_weights_are_no_trace(tmp_path):
    np.savetxt(tmp_path / "a.dat", np.ones((30, 3)))
    assert_array_equal(pwcgpu.read(tmp_path / "a.dat"), np.ones((3, 30)))


WELL = "~Version\nVERS. 3.0 :\nWRAP. NO :\nDLM . {} :\n~Well\nNULL. -999.25 :\n"
TOPS = "~Tops_Definition\nTOPN. : {S}\nTOPT.M :\n~Tops_Data | Tops_Definition\nMarl,1200.0\n"
CURVES = "DEPT.M : {F}\nGR  .GAPI : {F}\nLITH. : {S}\nRHOB.G/C3 : {F}\n"
LOG = '1200.00, 41.75,"Grey Sand",-999.250\n# a remark\n1200.25,39.5,Marl,2.334\n'
LOGS = {
    "named": "~Pass_Definition_MAIN\n" + CURVES + "~Pass_data_MAIN | Pass_Definition_MAIN\n" + LOG,
    "after tops": TOPS + "~Log_Definition\n" + CURVES + "~Log_Data | Log_Definition\n" + LOG,
    "before tops": "~Log_Definition[1]\n" + CURVES + "~Log_Data[1]\n" + LOG + TOPS,
    "old titles": "~Curve Information\n" + CURVES + TOPS + "~ASCII\n" + LOG,
}


@pytest.mark.parametrize("kind", LOGS)
def test_las_3(tmp_path, kind):
    for name, delimiter in {"COMMA": ",", "TAB": "\t", "SPACE": " "}.items():
        text = WELL.format(name) + LOGS[kind].replace(",", delimiter)
        recording = read_however_saved(tmp_path / "a.las", text)
        assert_array_equal(recording, [[41.75, 39.5], [np.nan, 2.334]])
        assert (recording.names, recording.units) == (("GR", "RHOB"), ("GAPI", "G/C3"))
        assert (recording.time.tolist(), recording.time_unit) == ([1200, 1200.25], "M")


def test_las_3_with_several_tables_and_no_log(tmp_path):
    phase = "~B_Definition\nSTATE. :\nP.psi :\n~B_data | B_Definition\n5,2.5\n2,7.5\n5,1.5\n"
    (tmp_path / "a.las").write_text(WELL.format("COMMA") + TOPS + phase)
    with pytest.raises(ValueError, match=r"'Tops_Data', 'B_data'.*--dataset"):
        pwcgpu.read(tmp_path / "a.las")
    recording = pwcgpu.read(tmp_path / "a.las", dataset="b_data")
    assert (recording.signals.tolist(), recording.time) == ([[5, 2, 5], [2.5, 7.5, 1.5]], None)


@pytest.mark.parametrize(
    "text",
    [
        SCOPES["rigol"][:-10],
        SCOPES["rigol"][:30],
        SCOPES["tektronix"][:-30],
        TITLE + ECLAB[:-20],
        TITLE[:60],
        WELL.format("COMMA") + LOGS["named"][:-12],
    ],
    ids=lambda text: text[:6],
)
def test_a_text_that_ends_inside_a_line(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(ValueError, match="cut short"):
        pwcgpu.read(tmp_path / "a.txt")


SWEEPS = np.random.default_rng(1).uniform(-50, 50, (3, 1200))


def test_abf_sweeps(tmp_path):
    save_abf(tmp_path / "a.abf", SWEEPS, rate=30_000)
    shown = np.get_printoptions()
    recording = pwcgpu.read(tmp_path / "a.abf")
    assert np.get_printoptions() == shown
    assert_allclose(recording.signals, SWEEPS, atol=0.01)  # stored in 16 bits
    assert (recording.units, recording.sampling_rate) == (("pA",) * 3, 30_000)
    assert_array_equal(pwcgpu.read(tmp_path / "a.abf", column="sweep_2"), recording.signals[2:])


def test_abf_channels_at_a_rate_that_is_not_whole(tmp_path):
    save_abf(tmp_path / "a.abf", SWEEPS, rate=1e6 / 150)
    with open(tmp_path / "a.abf", "r+b") as file:
        file.seek(120)  # nADCNumChannels: the same samples now take turns
        file.write(struct.pack("<h", 2))
    recording = pwcgpu.read(tmp_path / "a.abf", column="channel_1")
    assert recording.names == tuple(f"channel_1/sweep_{k}" for k in range(3))
    assert_allclose(recording.signals, SWEEPS[:, 1::2], atol=0.01)
    assert_allclose(recording.time, 300e-6 * np.arange(600), 1e-12)


def test_tdms(tmp_path):
    waveform = {"wf_increment": 0.002, "wf_start_offset": 1.0, "unit_string": "Volts"}
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    scale |= {"NI_Scale[0]_Linear_Slope": 0.5, "NI_Scale[0]_Linear_Y_Intercept": 1.0}
    channels = [
        ("Run", "ai0", X[0], waveform),
        ("Run", "ai1", np.arange(4, dtype="i2"), waveform | scale),
    ]
    channels += [("Log", "Time (ms)", np.arange(30) * 5), ("Log", "T", X[1]), ("Log", "who", ["a"])]
    save_tdms(tmp_path / "a.tdms", channels)
    assert set(pwcgpu.read(tmp_path / "a.tdms").names) == {"Run/ai0", "Run/ai1", "Log/T"}
    run = pwcgpu.read(tmp_path / "a.tdms", dataset="Run")
    assert (run.names, run.units, run.sampling_rate) == (("ai0", "ai1"), ("V", "V"), 500)
    assert_array_equal(np.concatenate(run.signals), [*X[0], 1, 1.5, 2, 2.5])
    assert_allclose(run.time[1], [1, 1.002, 1.004, 1.006])
    log = pwcgpu.read(tmp_path / "a.tdms", dataset="Log")
    assert (log.signals.tolist(), log.sampling_rate, log.time.dtype.kind) == (
        [X[1].tolist()],
        200,
        "i",
    )
    with pytest.raises(ValueError, match=r"no group 'Other'.*'Run'"):
        pwcgpu.read(tmp_path / "a.tdms", dataset="Other")
