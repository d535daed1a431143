"""A signal per sample and chromosome, of the values alone, along the positions."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.files import read_however_saved

import pwcgpu

RNG = np.random.default_rng(0)
SIZES = {"1": 9, "10": 1, "X": 5}
CHROMOSOMES = [name for name, size in SIZES.items() for _ in range(size)]
STARTS = np.concatenate([100 * k + 50 * np.arange(n) for k, n in enumerate(SIZES.values(), 1)])
A, B = RNG.normal(size=(2, 15)).round(4)


def lines(template):
    rows = zip(CHROMOSOMES, STARTS, A, B, strict=True)
    return "".join(
        template.format(c=c, s=s, e=s + 50, last=s + 49, a=a, b=b, i=i).replace(" ", "\t") + "\n"
        for i, (c, s, a, b) in enumerate(rows)
    )


def assert_signals(recording, prefix, samples):
    assert recording.names == tuple(f"{s}{prefix}{c}" for s in samples for c in SIZES)
    assert_array_equal(np.concatenate(recording.signals), np.concatenate([*samples.values()]))
    assert_array_equal(np.concatenate(recording.time), np.tile(STARTS, len(samples)), strict=True)


ONE, TWO = {"": A}, {"P/": A, "Q/": B}
TRACK = 'track type=bedGraph name="{}" description="scaled to 1.5e+06"\n'
# name: text, the chromosomes' prefix, the samples, the number of the first base
KINDS = {
    "a.cnr": (
        "chromosome\tstart\tend\tgene\tdepth\tlog2\tweight\n"
        + lines("chr{c} {s} {e} - {b} {a} 0.9"),
        *("chr", ONE, 0),
    ),
    "gatk.tsv": (
        "@HD\tVN:1.6\n@SQ\tSN:1\tLN:2490\nCONTIG\tSTART\tEND\tLOG2_COPY_RATIO\n"
        + lines("{c} {s} {last} {a}"),
        *("", ONE, 1),
    ),
    "penncnv.txt": (
        "Name\tChr\tPosition\tP.GType\tP.Log R Ratio\tP.B Allele Freq\tQ.Log R Ratio\n"
        + lines("rs{i} {c} {s} AB {a} 0.5 {b}"),
        *("", TWO, 1),
    ),
    "final_report.txt": (
        "[Header]\nNum SNPs\t15\n[Data]\nSNP Name\tSample ID\tChr\tPosition\tX\tLog R Ratio\n"
        + lines("rs{i} P {c} {s} 0.25 {a}")
        + lines("rs{i} Q {c} {s} 0.25 {b}"),
        *("", TWO, 1),
    ),
    "samples.txt": ("chr\tstart\tend\tgc\tP\tQ\n" + lines("{c} {s} {last} 41 {a} {b}"), "", TWO, 1),
    "a.bedGraph": (
        "browser hide all\n" + TRACK.format("P") + lines("chr{c} {s} {e} {a}"),
        *("chr", ONE, 0),
    ),
    "tracks.bedGraph": (
        TRACK.format("P") + lines("{c} {s} {e} {a}") + TRACK.format("Q") + lines("{c} {s} {e} {b}"),
        *("", TWO, 0),
    ),
    "from_r.bed": (lines("chr{c} {s} {e} {a}").replace("\t100\t", "\t1e+02\t"), "chr", ONE, 0),
    "a.bed": (lines("chr{c} {s} {e} {a}"), "chr", ONE, 0),
    "ensembl.txt": (lines("{c} {s} {e} {a}"), "", ONE, 0),
    "regions.bed": (lines("chr{c} {s} {e} exon{i} {a} +"), "chr", ONE, 0),
    "header.bed": ("#chrom\tstart\tend\tP\tQ\n" + lines("{c} {s} {e} {a} {b}"), "", TWO, 0),
    "samtools.depth": (lines("chr{c} {s} {a}"), "chr", ONE, 1),
}


@pytest.mark.parametrize("name", KINDS)
def test_tables(tmp_path, name):
    text, prefix, samples, origin = KINDS[name]
    delimiter = None if name == "tracks.bedGraph" else "\t"
    recording = read_however_saved(tmp_path / name, text, delimiter)
    assert_signals(recording, prefix, samples)
    assert {locus.origin for locus in recording._loci} == {origin}
    assert recording.time_unit == "bp"


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, name="a.txt", **options):
        (tmp_path / name).write_text(text)
        return pwcgpu.read(tmp_path / name, **options)

    return save_and_read


def test_choosing_columns_samples_and_chromosomes(read):
    assert_signals(read(KINDS["a.cnr"][0], column="depth"), "chr", {"": B})
    assert_signals(read(KINDS["a.cnr"][0], column=[5, 4]), "chr", {"log2/": A, "depth/": B})
    text = KINDS["penncnv.txt"][0]
    assert_signals(read(text, column="Q"), "", {"Q/": B})
    assert read(text, column="X").names == ("P/X", "Q/X")
    assert_array_equal(read(text, column=["b allele freq", "X"]), [[0.5] * 5])
    assert_array_equal(read(text, id_column="none", column=4), [A])
    with pytest.raises(ValueError, match="no column 'R'"):
        read(text, column="R")


def test_markers_in_any_order_and_without_a_place(read):
    header, *rows = KINDS["penncnv.txt"][0].splitlines()
    rows = [*rows[8::-1], "rs99\t1\tNA\tAB\t0.1\t0.5\t0.1", *rows[9:]]
    recording = read("\n".join([header, *rows]))
    assert_signals(recording, "", TWO)
    assert "skipped 1 row with no position, from line 11" in recording.notes


def test_freec_marks_missing_ratios(read):
    text = "Chromosome\tStart\tRatio\tMedianRatio\n1\t1\t-1\t-1\n1\t501\t0.98\t0.99\n"
    assert_array_equal(read(text), [[np.nan, 0.98]])


def test_ratios_without_positions_say_so(read):
    recording = read("Name\tP.Log R Ratio\tP.B Allele Freq\n" + lines("rs{i} {a} {b}"))
    assert_array_equal(recording, [A])
    assert "chromosomes are joined" in " ".join(recording.notes)


WIGGLE = """track type=wiggle_0 name="pool 9"
fixedStep chrom=chr6 start=1 step=50 span=20
304
301.5
variableStep chrom=chr7 span=25
651\t-0.879
# a remark
846 NA
fixedStep  chrom=chr6 start=1001 step=10
-7e-1
"""


def test_wiggle(tmp_path):
    recording = read_however_saved(tmp_path / "a.txt", WIGGLE.replace("NA", "NaN"))
    assert recording.names == ("chr6", "chr7")
    assert_array_equal(np.concatenate(recording.signals), [304, 301.5, -0.7, -0.879, np.nan])
    assert [time.tolist() for time in recording.time] == [[1, 51, 1001], [651, 846]]
    assert [locus.ends.tolist() for locus in recording._loci] == [[20, 70, 1001], [675, 870]]


def test_wiggle_with_bedgraph_lines_counts_all_from_one(read):
    recording = read("chr1\t0\t10\t5\n" + WIGGLE.partition("\n")[2], "a.wig")
    assert (recording.time[0].tolist(), recording._loci[0].ends.tolist()) == ([1], [10])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.wig", WIGGLE[: WIGGLE.index("304")], "found no values"),
        ("a.wig", WIGGLE.replace("846 NA", "846"), "line 8 has 1 field"),
        ("a.wig", WIGGLE.replace("304", "3O4"), "'3O4', below line 2"),
        (
            "a.wig",
            WIGGLE.replace("start=1 ", ""),
            "line 2 needs chrom=, and a whole number for start",
        ),
        ("a.wig", "time,v\n0,1.5\n", "line 1 has 1 field"),
        ("a.txt", "Chr\tPos\tP.LRR\tQ.LRR\n" + lines("{c} {s} ({a}) {b}"), "'P.LRR'.*not a number"),
        ("a.bed", lines("chr{c} {s} {e}"), "no values to fit"),
        ("a.bed", lines("chr{c} {s} {e} {a} {b}"), r"columns \[3, 4\].*--column"),
        ("a.bed", lines("chr{c} {s} {e} {a}") + "chrX\t9", "line 16 has 2 fields"),
        ("a.cnr", KINDS["a.cnr"][0] + "chrX\t900\t950\t-\t3", "line 17 has 5 fields"),
    ],
)
def test_what_is_damaged_or_ambiguous(read, name, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, name)


def test_a_plain_table_of_whole_numbers_is_no_bedgraph(read):
    table = np.random.default_rng(1).poisson([20, 50, 90, 30], (40, 4))
    assert_array_equal(read("\n".join("\t".join(map(str, row)) for row in table)), table.T)
