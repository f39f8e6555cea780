import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter

from srjax.model.front import Front


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("0.123456789*x - 0.456789", "0.1235*x - 0.4568"),
        ("0.99998*x", "0.99998*x"),
        ("1.0000234567*x", "1.0000235*x"),
        ("1.99876543*x - 0.99912345*y", "1.99877*x - 0.999123*y"),
        ("0.9999999999999997*x + 0.05000000000000001*y", "x + 0.05*y"),
        ("2.345678*(x - 1000000.37)", "2.346*(x - 1000000.37)"),
        ("sin(x - 1234567.8912345)", "sin(x - 1234567.891)"),
        ("1.2345678e23*x + 4.56789e23", "1.235e23*x + 4.568e23"),
        ("1.23456e-7*x", "1.235e-7*x"),
    ],
)
def test_printing_rounds_without_misleading(build, text, shown):
    assert str(build(text)) == f"f0 = {shown}"


def test_the_printed_equation_is_usable_at_an_offset(build, rows):
    model = build("3.14159265358979*x - 3141592.65358979")
    printed = build(str(model).removeprefix("f0 = "))
    np.testing.assert_allclose(printed.predict(rows + 1e6), model.predict(rows + 1e6), atol=2e-3)


def test_a_long_equation_breaks_between_terms(build, rows):
    model = build(" + ".join(f"{i}.5*sin({i + 2}*x - y)" for i in range(20)), outputs=["rate"])
    first, *others = str(model).splitlines()
    assert others and all(line.startswith("     + ") and len(line) <= 100 for line in others)
    assert build(str(model).removeprefix("rate = ")).predict(rows) == pytest.approx(model.predict(rows))
    assert model._repr_latex_().count(r"&\quad +") >= len(others)


def test_unusual_names_are_quoted(build):
    names = ["y[k-1]", "a - b", "bell\a"]
    assert str(build("y[k-1]*`a - b` + `bell\a`", names=names)) == r"f0 = y[k-1]*`a - b` + `bell\x07`"


def test_a_notebook_typesets_a_model(build):
    model = build("1.23456e-7*theta/x1 - y[k-1]^2", names=["theta", "x1", "y[k-1]"], outputs=["d(rate)/dt"])
    shown, _ = DisplayFormatter().format(model)
    assert shown["text/plain"] == str(model)
    assert shown["text/latex"].splitlines()[2] == (
        r"\frac{d\,\mathrm{rate}}{dt} &= \frac{1.235 \times 10^{-7} \cdot {\theta}}{x_{1}} - y[k-1]^2"
    )


def test_the_front_is_a_list_that_shows_as_a_table(build):
    name = "<script>$a$"
    front = Front([build("2", rmse=[1.23456]), build(f"3*`{name}`", names=[name], rmse=[0.05])])
    assert str(front).splitlines() == [
        "   size   RMSE  equation",
        "0     1  1.235  f0 = 2",
        f"1     3   0.05  f0 = 3*`{name}`",
    ]
    shown, _ = DisplayFormatter().format(front)
    assert shown["text/plain"] == str(front)
    table = [["".join(cell.itertext()) for cell in row] for row in ElementTree.XML(shown["text/html"])[1]]
    assert table == [["0", "1", "1.235", "f0 = 2"], ["1", "3", "0.05", f"f0 = 3*`{name}`"]]
    assert isinstance(front[1:], Front) and front[-1].size == 3
    assert pickle.loads(pickle.dumps(front)) == front
    assert str(Front()).split() == ["size", "RMSE", "equation"]
