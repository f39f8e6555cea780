import pytest

import srjax


@pytest.fixture
def read_text(tmp_path):
    """Save text or bytes, and read the file back."""

    def save_and_read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return srjax.read(path, **options)

    return save_and_read
