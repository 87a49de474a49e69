import gzip

import numpy as np
import pytest
from asammdf import MDF, Signal

from rt.core.errors import InputError
from rt.io.captures import open_source

SPEEDS, LAMBDAS = [1200.5, 1250.0, 987.25], [-0.125, 1.0, 1.234]
CLEAN = "time,speed,trim\n0,1200.5,-0.125\n0.5,1250,1\n1,987.25,1.234\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def load(path, content=None, names=("speed", "trim")):
    """The source, and for each name its seconds from the first sample, and its values."""
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    source = open_source(path)
    samples = np.concatenate(list(source.chunks({name: n for n, name in enumerate(names)})))
    own = [samples[samples["index"] == n] for n in range(len(names))]
    start = samples["time"][0]
    return source, [(((s["time"] - start) / 1e9).tolist(), s["value"].tolist()) for s in own]


def timed(heading, *cells, separator=","):
    rows = [(heading, "speed", "trim"), *zip(cells, SPEEDS, LAMBDAS, strict=True)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


SAME = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "blanks and decimal commas": GERMAN.replace(";", "   "),
    "blanks": "# " + CLEAN.replace(",", " "),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": GERMAN.replace("1200", "1.200").replace("1250", "1.250"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("1250", '"1,250"'),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200").replace("-", "−"),
    "accounting": CLEAN.replace("-0.125", "(0.125)"),
    "titles": "Prüfstand 3;;\nDatum;04.03.2024;\n2024;17;\n;;\n".encode("cp1252") + GERMAN.encode(),
    "title like a frame": "Cell 1#\n" + CLEAN,
    "unit row": CLEAN.replace("trim\n", "trim\ns,1/min,%\n"),
    "description row": CLEAN.replace(
        "trim\n", "trim\nsince start,of the shaft,of fuel\n[s],[rpm],\n"
    ),
    "units in names": CLEAN.replace("time,speed,trim", "Time[s], Speed (rpm) ,trim / %"),
    "units in cells": "t,speed,trim\n0 s,1200.5,-0.125%\n0.5 s,1250,1%\n1 s,987.25,1.234%\n",
    "empty rows and ends": CLEAN.replace("\n", ",\n,,,\n\n"),
    "row numbers": ",time,speed,trim\n0,0,1200.5,-0.125\n1,0.5,1250,1\n2,1,987.25,1.234\n",
    "empty first column": "," + CLEAN.replace("\n", "\n,"),
    "text over two lines": CLEAN.replace("trim\n", "trim,note\n").replace(",1\n", ',1,"a\n7,8"\n'),
    "out of order": "time,speed,trim\n1,987.25,1.234\n0.5,1250,1\n0,1200.5,-0.125\n",
    "repeated row": CLEAN.replace("0.5,1250,1\n", "0.5,1250,1\n" * 2),
    "footer": CLEAN + "Mean,1145.9,0.7\n",
    "milliseconds": timed("time [ms]", 0, 500, 1000),
    "milliseconds by name": timed("time_ms", 0, 500, 1000),
    "since 1970": timed(
        "t", "1709546400.000000001", "1709546400.500000001", "1709546401.000000001"
    ),
    "milliseconds since 1970": timed("timestamp", 1709546400000, 1709546400500, 1709546401000),
    "midnight": timed("Zeit", "23:59:59,5", "00:00:00,0", "00:00:00,5", separator=";"),
    "noon": timed("Time", "11:59:59.5 AM", "12:00:00 PM", "12:00:00.5 PM"),
    "minutes and seconds": timed("Time", "59:59.5", "00:00.0", "00:00.5"),
    "summer time": timed(
        "time", "2024-03-31T01:59:59.5+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T01:00:00.5Z"
    ),
    "day first": timed("t", "01/02/2024 23:59:59.5", "02/02/2024 0:00:00", "02/02/2024 0:00:00.5"),
    "month first": timed("t", "1/2/24 23:59:59.5", "1/3/24 0:00:00", "1/3/24 0:00:00.5"),
    "month names": timed("t", *(f"4-Mar-2024 10:00:0{s}" for s in ("0", "0.5", "1"))),
    "date column": timed("Date,Time", "31.12.23,23:59:59.5", "1.1.24,0:00:00", "1.1.24,0:00:00.5"),
    "serial days": timed("timestamp", "45355.5000000000", "45355.5000057870", "45355.5000115741"),
    "seconds of the day": timed("timestamp", "45355.0", "45355.5", "45356.0"),
}


@pytest.mark.parametrize("form", SAME)
def test_each_way_of_saving_gives_the_clean_result(tmp_path, form):
    source, columns = load(tmp_path / "a.csv", SAME[form])
    assert columns == [([0, 0.5, 1], SPEEDS), ([0, 0.5, 1], LAMBDAS)]
    assert source.spacing("speed") == 500_000_000
    assert bool(source.dropped) == (form in ("repeated row", "footer"))


AMBIGUOUS = {
    "line 2: the comma in '1,200' may mark decimals or": "time\tspeed\ttrim\n0\t1,200\t1\n",
    "6 cells under 3 names; if its commas": "time,speed,trim\n0,0,1200,5,1,5\n0,5,1250,5,1,5\n",
    "whether the day or the month": timed("t", *(f"0{n}/02/2024 10:00:00" for n in (1, 5, 9))),
    "may count seconds or a spreadsheet's days": timed("t", 45355.50001, 45355.50002, 45355.50004),
    "times are ambiguous": "t,speed,trim\n"
    + "".join(f"10:00:0{n // 5},{n},1\n" for n in range(20)),
    "'speed' is ambiguous": "time,speed [rpm],speed [km/h],trim\n0,1,2,3\n",
    "no column 'speed'; did you mean 'sped'": CLEAN.replace("speed", "sped"),
    "first column must be the time, but 'angle' is in 'deg'": timed("angle [deg]", 0, 6, 12),
    "only one column": "time\n0.1\n0.2\n",
    "no rows of data": "time,speed,trim\n",
}


@pytest.mark.parametrize("message", AMBIGUOUS)
def test_what_is_ambiguous_is_named(tmp_path, message):
    with pytest.raises(InputError, match=rf"a\.csv: .*{message}"):
        load(tmp_path / "a.csv", AMBIGUOUS[message])


def test_units_come_from_names_or_their_row(tmp_path):
    text = "t;p [bar];T (inlet);T (outlet);flow\ns;;°C;K;(kg/h)\n0;1;2;3;4\n"
    source, _ = load(tmp_path / "a", text.encode("cp1252"), ["p [bar]", "FLOW"])
    assert source.columns == {"p": "bar", "T (inlet)": "°C", "T (outlet)": "K", "flow": "kg/h"}


def test_an_empty_cell_is_no_sample_and_a_missing_value_is_nan(tmp_path):
    text = "t,a,b,speed,trim\n0,,,,1\n1,,,#N/A,\n2,,,oops,TRUE\n3,,,5,\n4,,,6"
    source, (speed, trim) = load(tmp_path / "a", text)
    np.testing.assert_equal(speed, ([1, 3], [np.nan, 5]))
    assert trim == ([0, 2], [1, 1]) and source.spacing("trim") == 2 * 10**9
    assert list(source.dropped.values()) == [1, 1]
    assert "line 4: 'oops' in 'speed'" in source.warnings[0] and "is cut" in source.warnings[1]


def test_a_long_table_is_read_whole_and_a_cut_number_is_left_out(tmp_path):
    rows = "".join(f"{n / 1000:.3f},{n}.250,{-n:.3f}\n" for n in range(60_000))
    source, (speed, trim) = load(tmp_path / "a", "time,speed,trim\n" + rows[:-7])
    assert speed == ((np.arange(59_999) / 1000).tolist(), (np.arange(59_999) + 0.25).tolist())
    assert trim[1][-1] == -59_998 and "is cut" in source.warnings[0]


@pytest.mark.parametrize("version", ["3.30", "4.10", "4.20"])
def test_mdf_signals_keep_their_own_times_conversions_and_units(tmp_path, version):
    names = {"val_0": 0, "text_0": b"off", "val_1": 1, "text_1": b"on"}
    speed = Signal(np.array([8, 16, 24], "u2"), [0, 0.5, 1], "rpm", "speed", {"a": 0.125, "b": 0})
    with MDF(version=version) as mdf:
        mdf.append([speed])
        mdf.append(
            [Signal(np.array([0, 1], "u1"), [0.25, 0.75], name="trim\\ECU:1", conversion=names)]
        )
        path = mdf.save(tmp_path / "a.mf4")
    source, columns = load(path)
    assert columns == [([0, 0.5, 1], [1, 2, 3]), ([0.25, 0.75], [0, 1])]
    assert source.columns["speed"] == "rpm" and source.spacing("trim") == 500_000_000


def test_an_invalid_mdf_sample_is_nan_and_a_cut_file_is_refused(tmp_path):
    invalid = np.array([False, True, False])
    with MDF() as mdf:
        mdf.append([Signal([1.0, 2, 3], [0, 1, 2], name="speed", invalidation_bits=invalid)])
        content = mdf.save(tmp_path / "a.mf4").read_bytes()
    (speed,) = load(tmp_path / "a.gz", gzip.compress(content), ["speed"])[1]
    np.testing.assert_equal(speed[1], [1, np.nan, 3])
    with pytest.raises(InputError, match="is cut"):
        load(tmp_path / "b", content[: len(content) // 2])


def test_random_damage_gives_samples_or_one_sentence(tmp_path):
    random, read_whole = np.random.default_rng(3), 0
    texts = [text for text in SAME.values() if isinstance(text, str)]
    for text in texts * 10:
        letters = list(text)
        for place in random.integers(0, len(letters), random.integers(1, 5)):
            letters[place] = random.choice([*',;."\n\r\t -:e9[(²', "", "9" * 30, "e999"])
        (tmp_path / "a").write_text("".join(letters), "utf-8")
        try:
            source = open_source(tmp_path / "a")
            chunks = source.chunks(dict.fromkeys(source.columns, 0))
            assert all((np.diff(samples["time"]) >= 0).all() for samples in chunks)
            read_whole += all((source.spacing(name) or 1) > 0 for name in source.columns)
        except InputError as error:
            assert "\n" not in str(error)
    assert read_whole > 5 * len(texts)
