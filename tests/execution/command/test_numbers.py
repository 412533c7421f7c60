"""Numbers reach a program as they were meant, and come back as Fortran prints them."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from morbdo import Command, ModelError, ProblemError
from morbdo.execution.command.fortran import read_numbers
from morbdo.execution.command.template import fill, fill_argument

REALS = st.floats(allow_nan=False, allow_infinity=False)
quick = settings(max_examples=150, deadline=None, derandomize=True)


def filled(text, **values):
    return fill(text, values, "The deck")


@pytest.mark.parametrize(
    ("text", "x", "written"),
    [
        ("{{x:8.2f}}|", 213456.78, "213456.8|"),
        ("{{x:8.2f}}|", 2.1e11, "  2.1e11|"),
        ("{{x:8.2f}}|", 1234567.0, "1234567.|"),
        ("{{x:8.2f}}|", 12.345, "   12.35|"),
        ("{{x:8.4f}}|", 1.25e-5, " 1.25e-5|"),
        ("{{x:8.4f}}|", 0.0, "  0.0000|"),
        ("{{x:10.4e}}|", -1.2345e-5, "-1.2345e-5|"),
        ("{{x:1.3e}} {{x:.1f}} {{x:1d}}", -12345.0, "-1.234e+04 -12345.0 -12345"),
        ("{{x}}", 1.234567890123456e-05, "1.234567890123456e-5"),
        ("-{{x}}", 1.234567890123456e-05, "-1.23456789012346e-5"),
    ],
)
def test_a_number_stays_in_its_field(text, x, written):
    assert filled(text, x=x) == written


@pytest.mark.parametrize(("text", "x"), [("{{E:5.1f}}", 213456.78), ("{{E:3d}}", 1000.0)])
def test_a_number_that_cannot_fit_is_refused_by_its_field(text, x):
    with pytest.raises(ProblemError, match=r"The deck has the field \{\{E:.*does not fit"):
        filled(text, E=x)


@quick
@given(st.floats(-1e99, 1e99).filter(lambda x: x == 0 or abs(x) > 1e-99))
def test_what_fortran_reads_of_a_field_is_the_number(x):
    free, fixed = filled("{{x}}", x=x), filled("{{x:12.3f}}", x=x)
    assert len(free) <= 20
    assert float(free) == pytest.approx(x, rel=1e-13, abs=0)
    assert len(fixed) == 12
    assert "." in fixed
    assert float(fixed) == pytest.approx(x, rel=5e-4, abs=5.0001e-4)
    assert float(*fill_argument("{{x}}", {"x": x})) == x


@pytest.mark.parametrize(
    ("line", "numbers"),
    [
        ("1.234567-100", [1.234567e-100]),
        ("-0.5+101 .5D-3, 2.Q0", [-0.5e101, 0.0005, 2]),
        ("-1.250E+00-2.500E+00", [-1.25, -2.5]),
        ("1.250-2.500-100.125", [1.25, -2.5, -100.125]),
        ("1.0-100-2.0-100", [1e-100, -2e-100]),
        ("2*0.5, 7 +Infinity", [0.5, 0.5, 7, math.inf]),
    ],
)
def test_output_is_read_as_fortran_wrote_it(bench, line, numbers):
    assert read_numbers(line) == numbers
    assert Command(["echo", line], [])() == (numbers[0] if len(numbers) == 1 else tuple(numbers))


@pytest.mark.parametrize(
    "line", ["1.250E+002.500E+00", "1.251.25", "2024-01-05", "12-100", "1.5 MPa", "-", "1e"]
)
def test_what_could_be_read_in_two_ways_is_not_a_number(line):
    with pytest.raises(ValueError, match="is not a number"):
        read_numbers(line)


@pytest.mark.parametrize("line", ["0,125", "1,250000E-01 2,500000E+00"])
def test_a_decimal_comma_does_not_make_two_numbers(line):
    with pytest.raises(ValueError, match="could be one number or two"):
        read_numbers(line)
    assert read_numbers("\ufeff1,125,3 0.5,125\r\n") == [1, 125, 3, 0.5, 125]


def test_a_field_that_overflowed_is_a_failed_run(bench):
    with pytest.raises(ModelError, match="did not fit the program's field"):
        Command(["echo", "1.0 ********"], [])()


@quick
@given(st.lists(REALS, min_size=1, max_size=4))
def test_any_row_in_fortrans_e_format_is_read_back(numbers):
    def printed(x):
        mantissa, exponent = f"{x:.16E}".split("E")
        return f"{mantissa}{'E' * (len(exponent) < 4)}{exponent}".rjust(23)

    assert read_numbers("".join(map(printed, numbers))) == numbers
