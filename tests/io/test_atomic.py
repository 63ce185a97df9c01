import pytest

from torchsparse.io.atomic import atomic_path, check_outputs


def test_an_input_is_protected_under_all_its_names(tmp_path):
    source = tmp_path / "in.csv"
    source.write_text("1")
    (tmp_path / "soft.csv").symlink_to(source)
    (tmp_path / "hard.csv").hardlink_to(source)
    (tmp_path / "sub").mkdir()
    for name in ("in.csv", "soft.csv", "hard.csv", "sub/../in.csv"):
        with pytest.raises(ValueError, match="would overwrite the input"):
            check_outputs([None, tmp_path / name], [source, None])


@pytest.mark.parametrize(
    ("names", "message"),
    [(["a", "a"], "overwrite the output"), (["."], "regular file"), (["no/a"], "does not exist")],
)
def test_outputs_that_cannot_be_written(tmp_path, names, message):
    with pytest.raises(ValueError, match=message):
        check_outputs([tmp_path / name for name in names], [])


def test_a_replaced_file_keeps_its_link_and_permissions(tmp_path):
    target, link = tmp_path / f"{'x' * 250}.csv", tmp_path / "link.csv"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    with atomic_path(link) as partial:
        partial.write_text("new")
        assert (partial.suffix, target.read_text()) == (".csv", "old")
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)
    assert sorted(tmp_path.iterdir()) == [link, target]


@pytest.mark.parametrize("stem", ["a[1]", "x" * 60])
def test_what_a_killed_run_left_goes_when_the_output_is_next_written(tmp_path, stem):
    names = [tmp_path / f"{stem}{n}.csv" for n in (1, 2)]
    left = []
    for name in names:
        with atomic_path(name) as outer, atomic_path(outer) as inner:
            inner.write_text("whole")
        inner.write_text("half")
        left.append(inner)
    with atomic_path(names[0]) as partial:
        partial.write_text("new")
    assert set(tmp_path.iterdir()) == {*names, left[1]}
