import pytest

from jaxcnd._checks import require_extra


@pytest.mark.parametrize("module", ["absent_extra", "absent_extra.inner"])
def test_a_missing_package_is_to_be_installed(module):
    with pytest.raises(ImportError, match=r"'plot' extra. Run: pip install absent_extra$"):
        require_extra(module, "plot")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("from jax import a_removed_name", "ImportError: .*a_removed_name"),
        ("import jax.a_removed_module", "ModuleNotFoundError: .*a_removed_module"),
        ("import jax; jax.a_removed_name", "AttributeError: .*a_removed_name"),
    ],
)
def test_a_broken_package_is_to_be_upgraded(source, cause, tmp_path, monkeypatch):
    (tmp_path / "broken_extra.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=f"is installed, .*{cause}.*--upgrade broken_extra$"):
        require_extra("broken_extra.inner", "plot")
