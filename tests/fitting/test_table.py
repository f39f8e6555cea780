import numpy as np

from srjax.fitting.table import Table


def test_a_table_is_the_same_for_repeated_rows_and_for_weights():
    rng = np.random.default_rng(1)
    data, counts = rng.normal(size=(30, 3)), rng.integers(0, 4, 30)
    repeated = rng.permutation(np.repeat(data, counts, axis=0))
    one, other = (
        Table.of(data[:, :2], data[:, 2:], counts),
        Table.of(repeated[:, :2], repeated[:, 2:], np.ones(len(repeated))),
    )
    assert len(one.X) == np.count_nonzero(counts)
    for field in ("X", "Y", "weights"):
        np.testing.assert_array_equal(getattr(one, field), getattr(other, field))
