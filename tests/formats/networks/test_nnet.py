import pytest

from hz_engine.errors import InputError, LimitError
from hz_engine.formats.networks import load_network

HEADER = "-1,-2,\n3,2,\n1,0,10,\n2,4,5,\n"
TEXT = f"// 90°\n2,2,1,2,\n2,2,1,\n0,\n{HEADER}1,2,\n-1,0,\n0.5,\n0,\n2,3,\n-1.25,\n"


def load(folder, text, encoding="utf-8"):
    (folder / "net.nnet").write_bytes(text.encode(encoding))
    return load_network(folder / "net.nnet")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_inputs_are_clipped_then_normalised_and_outputs_scaled(tmp_path, encoding):
    net = load(tmp_path, TEXT.replace("\n", "\r\n"), encoding)
    # (3, 2) becomes (1, 0.5), then (2.5, 0), then 3.75; (-1, 0) becomes (-1, 0), (0, 1), 1.75.
    assert net([[3, 2], [9, 9], [-7, 0]]).tolist() == [[28.75], [28.75], [18.75]]
    assert "(x - [1, 0]) / [2, 4]" in net.describe()


def test_a_stub_header_means_no_clipping_and_no_scaling(tmp_path):
    net = load(tmp_path, TEXT.replace(HEADER, "0\n" * 4).replace("\n2,2,1,\n", "\n2, 2,1, 1\n"))
    assert net([9, 9]).tolist() == [53.75]
    assert "lone 0" in net.notes[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-1.25,\n", "-1.2", "looks truncated"),
        ("-1.25,\n", "", "ends before a bias of layer 2"),
        ("-1.25,\n", "-1.25,\n7,\n", "line 15 comes after"),
        ("0.5,", "0,5,", "line 11 has 2 numbers"),
        ("0.5,", "half,", "line 11 is 'half'"),
        ("1,0,10,", "0,", "1 means; expected 3"),
        ("2,4,5,", "2,0,5,", "ranges"),
        ("\n2,2,1,\n", "\n2,2,3,\n", "layer sizes"),
    ],
)
def test_a_wrong_line_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"net.nnet: .*{message}"):
        load(tmp_path, TEXT.replace(old, new))


def test_the_header_alone_shows_that_a_network_is_too_large(tmp_path):
    with pytest.raises(LimitError, match="neurons"):
        load(tmp_path, "2,2,1,9,\n2,9000000000,1,\n")
