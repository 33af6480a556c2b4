"""Reading a program's output: the right value, or a refusal, and never another number."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lipquant_dask.models import output

NARROW, WIDE = "T = ([-+0-9.eE]+)", r"T =\s*(\S+)"


def read(text, pattern=None, decimal=None):
    return (output.by_pattern(text, pattern, decimal) if pattern else output.sole_number(text, decimal)).value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("step 3\nresidual = 1e-9\n 1.5e-3\n\n", 1.5e-3),
        (" -1.0D+03", -1000),
        ("0.12345-100", 0.12345e-100),
        ("v(out2) = .5 V\nsolver-39 done", 0.5),
        ("peak:\N{MINUS SIGN}2.5.", -2.5),
        ("peak \N{EN DASH}2.5", -2.5),
        ("info: 7", 7),
        ("1,234.9", 1234.9),
        ("cost: -12,345,678.5 EUR", -12345678.5),
        ("1'234.9", 1234.9),
        ("1\N{NARROW NO-BREAK SPACE}234.9", 1234.9),
        ("\x1b[1;32m12.9\x1b[0m", 12.9),
        ("<peak>12.9</peak>", 12.9),
        ("np.float64(12.9)", 12.9),
        ("INFO - 12.9", 12.9),
        ("y -> 12.9", 12.9),
        ("y => 12.9", 12.9),
        ("y = 12.9\nsolver v1.2, libm-2.36.1\n*** END ***\nerrors: none", 12.9),
        ("*** y = 12.9 ***", 12.9),
        ("y = 12.9\n" + "*" * 40, 12.9),
        ("y = 12.9\n" + "=" * 10, 12.9),
        ("**********\ny = 12.9\n**********", 12.9),
        *(
            (f"12.9{unit}", 12.9)
            for unit in (" N/mm^2", " m/s2", " m**2", " s^-1", " s-1", " 1/s", " [1/s]", " m^(1/2)", " W/(m^2 K)", " m")
        ),
        *((f"12.9{unit}", 12.9) for unit in ("V", "MPa", "mm", "kg", "N", "%", "\xb0C", " mm\xb2", " K", ",", "...")),
    ],
)
def test_the_only_number_or_one_alone_on_the_last_line(text, value):
    assert read(text) == value


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("max stress = 231.7 MPa\nFinished with 0 warnings", [231.7, 0]),
        ("step 3\nresult = 1.5e-3\n", [3, 1.5e-3]),
        ("231.7\ndone in 4 s", [231.7, 4]),
        ("it's 2.5 [mm] (node 17)", [2.5, 17]),
        ("step,y\n2,30.25\n3,34.25", [3, 34.25]),
        ("0.5,-1.25", [0.5, -1.25]),
        ("2 230.25\n3 1234.9", [3, 1234.9]),
        ("step 3\n7.5 mm", [3, 7.5]),
    ],
)
def test_among_several_numbers_each_is_offered_a_pattern_that_reads_it(text, values):
    with pytest.raises(output.ReadingError, match="several numbers") as caught:
        read(text)
    assert caught.value.cause == "ambiguous"
    assert [read(text, pattern) for pattern in re.findall(r"pattern = '(.*)'  reads", str(caught.value))] == values


@pytest.mark.parametrize(
    ("text", "pattern", "cause"),
    [
        *((text, None, "value") for text in ("done", "y = NaN", "step 3\nnan")),
        *((f"T = {word}", WIDE, "value") for word in ("NaN", "None")),
        *((f"T = {word}", WIDE, "unreadable") for word in ("*****", "np.float64(3.2)", "<0.001")),
        ("T =  12.5", r"T = (\S+)", "unreadable"),
        ("max T: NaN, node 17", r"max T.*?([-\d.]+)", "value"),
        ("max T: inf, node 17", r"max T\D*([\d.]+)", "+inf"),
        ("1,2.5\n2,", r",(\S+)$", "value"),
        ("T = 5\nT = -Infinity", NARROW, "-inf"),
        ("T = inf", WIDE, "+inf"),
        ("-1.#INF", None, "-inf"),
        ("T = 4k7", WIDE, "unreadable"),
        ("T = 5.5\nT = -7.5", r"T = ([\d.]+)", "unreadable"),
        ("step 1\nT = -7.5\n2 steps", r"T = ([\d.]+)", "unreadable"),
        ("T = inf", r"T = (\d+\.\d+)", "+inf"),
        ("step 1\nU = -7.5", r"T = ([\d.]+)", "value"),
    ],
)
def test_only_a_missing_result_is_the_models_own_failure(text, pattern, cause):
    with pytest.raises(output.ReadingError) as caught:
        read(text, pattern)
    assert caught.value.cause == cause


@pytest.mark.parametrize(
    "text",
    [
        *("", "done", "step 3: NaN", "step 3 -Infinity", "3 -1.#IND", "3 -nan(ind)", "step 3 y = None", "step 3 y ="),
        *("step 3 y = *****", "step 3  ********", "5.50000********", "step 3\n********", "step 3\ny ***** K"),
        *("T = 5.5\nT = unknown", "T: 5.5\nT: --", "step 3\ny = N/A", "step 3 ######", "2.50\n****"),
        *("   5.50000-117.90000", " 0.55E+01-0.1179E+03", "0.5,7", "step 3 234.9", "3:117.9"),
        *("y = 1,5", "1,234", "1.234,9", "1,5E+03", "step,y\n3,234.9", "T = 1 234.9", "1 234.9"),
        *("1,101.5\n2,190.1", "ans =\n\n 1.0e+03 *\n\n 0.5000 1.9000", "1.25*^-6"),
        *("109m", "1.5k", "2Meg", "4.7uF", "4k7", "300K", "980mV"),
        *("1.2 x 10^3", "1.2*10**3", "1.2\xd710\xb3", "1.2x10-3", "1.5E 03", "1.5 E-03", "1.5 E+03", "1.5e"),
        *("12.9 +/- 0.3", "12.9 \xb1 0.3", "12.9+-0.3", "12.9(3)", "(1.000+2.000j)", "0x1.8p3", "p < 0.001"),
        *("T = - 5.5", "117.9-", "1.5-2.5", "3/4", "2026-12-18", "12:30:05", "15.5-117"),
        *("3 STRESS-117.90000", "3 STRESS117.90000", "5.500001117.90000"),
    ],
)
def test_no_other_number_stands_in_for_a_bad_or_doubtful_one(text):
    with pytest.raises(ValueError, match="number"):
        read(text)


@pytest.mark.parametrize(
    ("text", "pattern", "decimal", "value"),
    [
        ("y = 1\ny = 2.0d1\ntook 9 s", r"^y = (\S+)", None, 20),
        ("T = 12,81", NARROW, ",", 12.81),
        ("T = 12,81", NARROW, ".", 12),
        ("T = 1.212,81 K", WIDE, ",", 1212.81),
        ("T = 1,212.81 K", WIDE, None, 1212.81),
        ("T = 5.5, P = 7.5\nP = NaN", NARROW, None, 5.5),
        ("T = 5.5,7.5", NARROW, None, 5.5),
        ("T = NaN\nT = 5.5.", NARROW, None, 5.5),
        ("T = 5.50000-117.90000", r"T = ([\d.]+)", None, 5.5),
        ("T = 300K", r"T = (\S+)K", None, 300),
        ("T = 12.9 +/- 0.3", NARROW, None, 12.9),
        ("T = 12.9 +/- 0.3", r"\+/- (\S+)", None, 0.3),
        ("3,234.9", r"^\d+,(\S+)", None, 234.9),
        ("3 234.9", r"^\d+ (\S+)", None, 234.9),
        ("   5.500001117.90000", r"^.{10}(.{10})", None, 1117.9),
        ("node 1: 5.5\nnode 2: 7.5", r"node 1: (\S+)", None, 5.5),
        ("stress 5.5\nstress analysis took 3 s", r"stress\s+([\d.]+)", None, 5.5),
        ("RESULT\n 5.5\nTIME\n 7.5", r"RESULT\s+(\S+)", None, 5.5),
        ("5.5\n3 warnings", r"\d+\.\d+", None, 5.5),
        ("y = 12,81", None, ",", 12.81),
        ("y = 1,234", None, ".", 1234),
        ("y = 1,234", None, ",", 1.234),
    ],
)
def test_patterns_and_decimal_marks(text, pattern, decimal, value):
    assert read(text, pattern, decimal) == value


@pytest.mark.parametrize(
    ("text", "pattern", "message"),
    [
        ("y = 1.5D+03", r"y = ([\d.]+)", "matches only"),
        ("T = 12,81", NARROW, "decimal"),
        ("T = 12,81", WIDE, "decimal"),
        ("T = 1,234.9", NARROW, "matches only"),
        ("T = 1,234.9", r"([\d.]+)$", "matches only"),
        ("T = -5.5", r"T\D*([\d.]+)", "matches only"),
        ("T = 117.9", r".*(\d+\.\d+)", "matches only"),
        ("T = 1e-05", r"(\d+)$", "matches only"),
        ("T = 109m", NARROW, "suffix"),
        ("T = 1 234.9", WIDE, "one number or two"),
        ("T = 1.2 x 10^3", NARROW, "exponent"),
        ("T = - 5.5", r"T\D*([\d.]+)", "negative"),
        *((f"T = 5.5\nT = {last}\ndone", NARROW, "last result") for last in ("NaN", "*****", "None", " 7.5", "inf")),
        *((f"T = 5.5\nT = {last}", NARROW, "last result") for last in ("", "not converged")),
        ("T = 5.5\nT =\n12 iterations", WIDE, "last result"),
        ("T = 5.5\nT =-117.9", NARROW, "last result"),
        ("T = 5.5\nT = -7.5", r"T = ([\d.]+)", "last result"),
        ("T = 5.5\nT = 6", r"T = (\d+\.\d+)", "last result"),
        ("T = 5.5 K\nT = NaN K", r"(?<=T = )[\d.]+(?= K)", "last result"),
        ("RESULT\n 5.5\nRESULT\n NaN", r"RESULT\s+([\d.]+)", "last result"),
        ("5.5\n-7.5", r"^([\d.]+)$", "last result"),
    ],
)
def test_a_pattern_that_could_mislead_is_refused(text, pattern, message):
    with pytest.raises(ValueError, match=message):
        read(text, pattern)


def test_json_keys():
    assert output.by_json_key('log line\n{"a": [{"b": 2.5}]}', "a.0.b").value == 2.5
    assert output.by_json_key('{"a": 1.234, "b": "1,5"}', "a", ",").value == 1.234
    assert output.by_json_key('{"a": 1.234, "b": "1,5"}', "b", ",").value == 1.5
    for entry in ("true", "NaN", "null", '"109m"'):
        with pytest.raises(ValueError, match="not a finite number"):
            output.by_json_key(f'{{"a": {entry}}}', "a")


def european(text):
    return text.translate(str.maketrans(".,", ",."))


#: Each prints six digits or more of the values below.
FORMATS = {
    "repr": repr,
    "C": "{:g}".format,
    "fixed": "{:.9f}".format,
    "signed": "{:+.6e}".format,
    "Fortran D": lambda y: f"{y:14.6E}".replace("E", "D"),
    "no leading zero": lambda y: f"{y:.9f}".replace("0.", ".", abs(y) < 1),
    "grouped": "{:,.9f}".format,
    "Swiss": lambda y: f"{y:,.9f}".replace(",", "'"),
    "typeset": lambda y: f"{y:.6e}".replace("-", "\N{MINUS SIGN}"),
    "German": lambda y: european(f"{y:,.9f}"),
    "French": lambda y: european(f"{y:,.9f}").replace(".", " "),
    "SPICE": lambda y: f"{y / 1e3:.7g}k",
    "by hand": lambda y: f"{y:.6e}".replace("e", " x 10^"),
}
ALWAYS_READ = list(FORMATS)[:9]


@settings(max_examples=1500)
@given(
    st.floats(1e-3, 1e7),
    st.sampled_from([1, -1]),
    st.sampled_from(list(FORMATS)),
    st.sampled_from(["", "solver 2.1\nT = 7.25\n", "step 12: residual 1e-9\n"]),
    st.sampled_from(["T = ", "T =", "step 4, T =    "]),
    st.sampled_from(["", " N/mm^2", " K\ndone", " s-1\n\n"]),
    st.sampled_from([None, NARROW, WIDE, r"T =\s*([\d.]+)", r"(\d+\.?\d*)\D*\Z"]),
)
def test_printed_values_are_read_right_or_refused(size, sign, form, log, label, unit, pattern):
    if pattern and "\\Z" in pattern:
        unit = ""
    try:
        value = read(f"{log}{label}{FORMATS[form](sign * size)}{unit}", pattern)
    except ValueError:
        assert form not in ALWAYS_READ or pattern not in (None, WIDE) or (not pattern and (log or "step" in label))
    else:
        assert value == pytest.approx(sign * size, rel=1e-5)


@pytest.mark.parametrize("amount", ["-$500.00", "-\xa3500.00", "(500.00)", "($500.00)", "-EUR 500.00"])
@pytest.mark.parametrize("pattern", [None, r"profit.*?(-?\d+\.\d+)"])
def test_a_negative_amount_is_not_read_as_positive(amount, pattern):
    with pytest.raises(ValueError, match="may be negative"):
        read(f"profit = {amount}", pattern)


@pytest.mark.parametrize("text", ["1.#QNAN", "-1.#IND00", "1.#INF"])
def test_the_digit_in_a_microsoft_nan_is_not_the_result(text):
    with pytest.raises(ValueError, match="NaN"):
        output.by_pattern(f"stress = {text}", r"stress = ([-\d.]+)")
