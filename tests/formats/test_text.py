import pytest

from hz_engine import limits
from hz_engine.errors import InputError, LimitError
from hz_engine.formats.text import read_text

TEXT = "# θ in °, 状態\nhorizon = 5\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_every_way_of_saving_gives_the_same_text(tmp_path, encoding, mark, end):
    path = tmp_path / "problème 1.toml"
    path.write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [("a\n90°".encode("cp1252"), "line 2 is not UTF-8"), (bytes(64), "binary data")],
)
def test_what_cannot_be_decoded_is_not_guessed(tmp_path, content, message):
    (tmp_path / "p.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"p.toml: .*{message}"):
        read_text(tmp_path / "p.toml")


def test_missing_files_folders_and_huge_files(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(limits.TEXT_BYTES + 1)
    with pytest.raises(LimitError, match="huge: the file is too large"):
        read_text(tmp_path / "huge")
