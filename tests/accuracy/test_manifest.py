"""A manifest reads the same however a spreadsheet saved it, and a bad one is refused by line."""

import pytest

from farend.fitting.manifest import read_manifest
from farend_shared.errors import UsageError

CLEAN = "reference,output,mos,system\nréf.mp4,out/a.mp4,3.5,low\nréf.mp4,out/b.mp4,-1,high\n"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "out").mkdir()
    for name in ("réf.mp4", "out/a.mp4", "out/b.mp4"):
        (tmp_path / name).touch()

    def written(text, encoding="utf-8", **options):
        (tmp_path / "manifest.csv").write_bytes(text.encode(encoding))
        return read_manifest(tmp_path / "manifest.csv", **options)

    return written


def test_a_clean_manifest(read, tmp_path):
    first, second = read(CLEAN)
    assert (first.output, first.rating, first.system) == (tmp_path / "out/a.mp4", 3.5, "low")
    assert (second.rating, second.source) == (-1, first.source)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace("3.5", "3,5"), "cp1252"),
        (CLEAN.replace("3.5", '"3,5"').replace("-1", "−1").replace("/", "\\"), "utf-8"),
        ("Viewing test, May\n\n" + CLEAN.replace("\n", ",,\n,,,,,\n"), "utf-8"),
        (CLEAN.replace("reference,output,mos", " Reference , OUTPUT,MOS ").rstrip(), "utf-8"),
    ],
)
def test_as_spreadsheets_save_it(read, text, encoding):
    assert read(text, encoding) == read(CLEAN)


@pytest.mark.parametrize(
    "typed",
    [
        "café\u00a0low-1",
        "café\u202flow\u20131",
        "Cafe\u0301  low\u2011\uff11",
        "\u200ecaf\u00adé\tlow\u200b-1",
    ],
)
def test_labels_and_paths_that_look_alike_are_the_same(read, tmp_path, typed):
    (tmp_path / "café low-1").touch()
    text = "ref,output,source,system\nréf.mp4,{},{name},{name}\n"
    (clean,) = read(text.format("café low-1", name="café low-1"))
    assert read(text.format(typed.lower(), name=typed)) == [clean]
    assert clean.system == clean.source == "café low-1"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "needs a header row"),
        ("reference,output,mos\n", "lists no clips"),
        (CLEAN.replace("b.mp4", "c.mp4"), "line 3: there is no file 'out/c.mp4'"),
        (CLEAN.replace("b.mp4", "c" * 5000), "line 3: there is no file"),
        (CLEAN.replace("3.5", "good"), "line 2: the rating 'good' is not a number"),
        (CLEAN.replace("3.5", "nan"), "line 2: the rating 'nan' is not a number"),
        (CLEAN.replace("3.5", ""), "line 2 has no rating"),
        (CLEAN.replace("3.5", "3,5"), "line 2 has more cells than the header"),
        (CLEAN.replace("system", "dmos"), "both mos and dmos"),
        (CLEAN + "réf.mp4,out/a.mp4,1\n" * 10_000, "more than 10000 clips"),
    ],
    ids=range(10),
)
def test_a_bad_manifest_is_refused(read, text, words):
    with pytest.raises(UsageError, match=words):
        read(text)


def test_labels_of_vmaf_v1_may_be_empty(read):
    text = (
        "ref,output,VMAF,vmaf_v1,VMAF v1 phone\nréf.mp4,out/a.mp4,80,81,82\nréf.mp4,out/b.mp4,70,,"
    )
    first, second = (row.labels for row in read(text))
    assert (first, second) == ({"vmaf": 80, "vmaf_v1": 81, "vmaf_v1_phone": 82}, {"vmaf": 70})


def test_the_ratings_column_can_be_named(read):
    assert read(CLEAN.replace("mos", "Panel B"), rating_column="panel b") == read(CLEAN)
    with pytest.raises(UsageError, match="no column named 'panel c'"):
        read(CLEAN, rating_column="panel c")
