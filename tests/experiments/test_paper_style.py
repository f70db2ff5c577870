"""Labels, scales, sizes and legends of figures, and the LaTeX table."""

import re
import shlex
import shutil

import pytest
import scipy.stats
from matplotlib.figure import Figure
from support import DATA

from torchia.cli import main
from torchia.experiments import load_results, plot, sweep
from torchia.experiments.sweeps.text import latex, literal, with_maths, wrapped

pytestmark = pytest.mark.own_device
NAMES = ["_first", "$5", "a$b^$c", "A long name that goes on " * 4, "W" * 70, *"abcdefg"]
SOLVER = {"solver": "mmse", "max_iterations": 2}
SMALL = {"count": 4, "grid": {"size": "2x2x2", "snr_db": [0, 10]}, "solvers": {"v-1.2": SOLVER}}


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    grid = {"size": "2x2x2", "alpha": [0.5, 1], "snr_db": [0, 10]}
    config = {"count": 4, "grid": grid, "solvers": dict.fromkeys(NAMES, SOLVER)}
    return sweep(config, {"output": tmp_path_factory.mktemp("many")})


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """The figures as they would be saved, beside copies of the stored runs `v1` and `v2`."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    monkeypatch.chdir(tmp_path)
    for name in ("v1", "v2"):
        shutil.copytree(DATA / f"run_{name}", name)
    return figures


def assert_the_legend_is_clear(figure):
    figure.draw_without_rendering()
    (legend,) = figure.legends
    box = legend.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert not box.count_overlaps([panel.get_tightbbox() for panel in figure.axes])
    return [text.get_text() for text in legend.texts]


@pytest.mark.parametrize(("figure", "size"), [("rate", 3.5), ("time", None), ("rate", (7.16, 5))])
def test_a_legend_of_twelve_odd_names_is_whole_and_clear(figure, size, many, drawn):
    plot(many, figure, size=size)
    shown = assert_the_legend_is_clear(drawn[-1])
    assert shown[:3] == ["_first", r"\$5", r"a\$b^\$c"]
    assert [re.sub(r"\s", "", x) for x in shown[3:]] == [x.replace(" ", "") for x in NAMES[3:]]


@pytest.mark.parametrize("figure", ["convergence", "user_rates", "map", "regime_map"])
def test_each_kind_takes_text_and_a_size(figure, drawn):
    run, solver = ("v1", "wmmse") if figure == "regime_map" else ("v2", "max_min")
    flags = rf"--title 'a: $' --xlabel '\(x_1\)' --ylabel 007 --size 3.5x4 --label {solver} _new"
    assert main(["plot", run, "--figure", figure, *shlex.split(flags)]) == 0
    shown, first = drawn[-1], drawn[-1].axes[0]
    assert shown.get_size_inches().tolist() == [3.5, 4]
    assert shown.texts[0].get_text() == r"a: \$"
    assert (first.get_xlabel(), first.get_ylabel()) == ("$x_1$", "007")
    if figure != "regime_map":
        assert "_new" in [*assert_the_legend_is_clear(shown), first.get_title()]


def test_a_log_distribution_begins_at_the_lowest_rate(drawn):
    plot("v2", "user_rates", yscale="log")
    panel, rates = drawn[-1].axes[0], load_results("v2", "max_min")["rates"]
    assert panel.lines[0].get_xydata()[0] == pytest.approx([rates.min(), 1 / rates.size])
    assert panel.get_yscale() == "log"
    assert 0 < panel.get_ylim()[0] <= 1 / rates.size


def test_a_run_resumes_with_another_style_and_flags_override_it(drawn):
    run = sweep(SMALL)
    pieces = {path: path.stat().st_mtime_ns for path in run.glob("pieces/*")}
    sweep(SMALL, {"plot.labels.v-1.2": "New", "plot.xlabel": "P", "plot.yscale": "log"})
    assert pieces == {path: path.stat().st_mtime_ns for path in run.glob("pieces/*")}
    plot(run, yscale="linear")
    assert [(x.axes[0].get_xlabel(), x.axes[0].get_yscale()) for x in drawn[2::2]] == [
        ("P", "log"),
        ("P", "linear"),
    ]
    plot(run, "user_rates")
    assert drawn[-1].axes[0].get_xlabel() == "User rate (bit/s/Hz)"
    assert assert_the_legend_is_clear(drawn[-1]) == ["New"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("plot v1 --xscale log", "xscale 'log' needs positive numbers, but the axis 'SNR (dB)'"),
        ("plot v1 --yscale ln", "yscale must be one of 'linear', 'log', got 'ln'"),
        ("plot v2 --figure map --xscale log", "xscale must go with a figure of curves"),
        ("plot v1 --size 3x", "size must be a width"),
        ("plot v2 --figure time --size 1x1", "size must leave room"),
        ("plot v1 --label other B", "a solver in labels must be one of 'wmmse', got 'other'"),
        (r"plot v1 --title '\(\nope\)'", "title must have valid maths"),
        ("plot v1 --ylabel y --metrics sum_rate,jain_index", "ylabel must go with one metric"),
        ("sweep figure1 --plot.titel a", "did you mean plot.title?"),
        ("sweep figure1 --plot.size 900", "plot.size must be a width"),
        ("sweep figure1 --plot.labels.Max-SNR 'a: b'", "got 'Max-SNR'"),
    ],
)
def test_a_mistake_gets_one_line_and_no_figure(command, message, drawn, capsys):
    assert main(shlex.split(command)) == 2
    printed = capsys.readouterr().err
    assert message in printed
    assert (printed.count("\n"), drawn) == (1, [])


def test_the_table_has_every_mean_with_its_interval(many, drawn):
    plot(many, metrics=["sum_rate", "worst_rate"], title="50% & more")
    table = (many / "results.tex").read_text()
    assert r"\caption{50\% \& more. " in table
    assert r"& \_first & \$5 & a\$b\textasciicircum{}\$c &" in table
    assert "W" * 70 in table
    cells = re.findall(r"\$([\d.]+) \\pm ([\d.]+)\$", table)
    assert len(cells) == 2 * 4 * len(NAMES)
    rates = load_results(many, "_first", alpha=0.5, snr_db=0)["rates"]
    for (mean, margin), values in [(cells[0], rates.sum(1)), (cells[16], rates.min(1))]:
        expected = [values.mean(), scipy.stats.t.ppf(0.975, 3) * scipy.stats.sem(values)]
        assert [mean, margin] == [f"{x:.{len(mean.split('.')[1])}f}" for x in expected]
        assert 2 <= len(mean.replace(".", "").lstrip("0")) <= 4


def test_text_stays_text_and_maths_stays_whole():
    assert latex(literal("#$%&_{}[--")) == r"\#\$\%\&\_\{\}{[}-{}-"
    assert latex(literal("~\\$")) == r"\textasciitilde{}\textbackslash{}\$"
    text = with_maths("title", r"$1 \(a_1 + b\) " + "\N{GREEK SMALL LETTER ALPHA}")
    assert latex(text) == r"\$1 $a_1 + b$ $\alpha$"
    assert wrapped(text, 2)[:2] == [r"\$1", "$a_1 + b$"]
