"""Text is read as it was written, in whatever encoding it was saved."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from snls_torch.io import read_state
from snls_torch.io.formats.decoding import SAMPLE_BYTES, open_text, read_text
from snls_torch.io.formats.text import read_table
from snls_torch.io.reading.config import read_config

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be"]
ENCODINGS = [*UNICODE, "cp1252"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("decoding") / "file.txt"

    def save(data):
        path.write_bytes(data)
        return path

    return save


@settings(max_examples=300)
@given(
    rows=st.lists(st.text('0123456789.,;+-e \t|(){}"`*^', min_size=3, max_size=30), min_size=4, max_size=12),
    remark=st.text("#xµ°²±é€“ßΩψ測Я", max_size=6),
    place=st.integers(0, 12),
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_text_comes_back(saved, rows, remark, place, encoding, newline):
    remark = remark.encode(encoding, "ignore").decode(encoding)
    lines = [*rows[:place], remark, *rows[place:]]
    path = saved(newline.join(lines).encode(encoding))
    assert read_text(path) == "\n".join(lines)
    with open_text(path) as file:
        assert file.read() == "\n".join(lines)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_the_shortest_config(saved, encoding):
    assert read_config(saved("n: 8".encode(encoding))) == {"n": "8"}


@pytest.mark.parametrize(("encoding", "minus"), [*((name, "\u2212") for name in UNICODE), ("cp1252", "\u2013")])
def test_a_typeset_minus_sign_does_not_make_the_first_row_a_title(saved, encoding, minus):
    table = read_table(saved(f"{minus}0.2\n1.4\n2.1\n0.8\n".encode(encoding)))
    assert table.values.ravel().tolist() == [-0.2, 1.4, 2.1, 0.8]


@pytest.mark.parametrize(("encoding", "title"), [("shift_jis", "測定、振幅"), ("cp1250", "šťastné"), ("gbk", "测量")])
def test_a_title_in_another_code_page_does_no_harm(saved, encoding, title):
    state = read_state(saved(f"# {title}\nu\n1.5\n2.5\n0.5\n4.5\n".encode(encoding)))
    assert state.u.tolist() == [1.5, 2.5, 0.5, 4.5]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("unit", ["m", "µm"])
def test_a_large_table_keeps_its_header_and_may_end_in_a_remark(saved, encoding, unit):
    text = f"x [{unit}],u\n" + "0.1234567890123,1.5\n" * 8000 + "# 20 °C\n"
    values, names = read_table(saved(text.encode(encoding)))
    assert names == [f"x [{unit}]", "u"]
    assert np.array_equal(values, [[0.1234567890123, 1.5]] * 8000)


def test_a_spreadsheets_error_is_found_in_a_large_table_in_utf_16(saved):
    text = "0.1234567890123,1.5\n" * 3400 + "#N/A,1.5\n"
    with pytest.raises(ValueError, match="Line 3401: '#N/A'"):
        read_table(saved(text.encode("utf-16")))


def test_a_character_across_the_end_of_the_sample_is_whole(saved):
    text = "µ".ljust(SAMPLE_BYTES - 2) + "µ"
    with open_text(saved(text.encode())) as file:
        assert file.read() == text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "holds no numbers"),
        (b"\xef\xbb\xbf", "holds no numbers"),
        (b"\xff\xfe", "holds no numbers"),
        (bytes(64), "neither text nor"),
        (np.linspace(0, 1, 64).tobytes(), "neither text nor"),
        (gzip.compress(b"1.5\n2.5\n0.5\n4.5\n", mtime=0), "neither text nor"),
        ("1.5\n2.5\n0.5\n4.5\n".encode("utf-16")[:-1], "damaged"),
    ],
    ids=["empty", "UTF-8 mark", "UTF-16 mark", "zeros", "raw doubles", "gzip", "cut short"],
)
def test_what_holds_no_text_is_refused_with_the_cause(saved, data, cause):
    with pytest.raises(ValueError, match=f"file.txt: .*{cause}"):
        read_state(saved(data))


def test_a_stray_byte_does_not_turn_a_byte_order_mark_into_text(saved):
    assert read_text(saved(b"\xef\xbb\xbf-0.5\n0.5\n# 5 \xb5m\n")) == "-0.5\n0.5\n# 5 \xb5m\n"
