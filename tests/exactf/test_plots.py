"""The pictures hold the right numbers, stay legible, and leave matplotlib as it was."""

import io
import subprocess
import sys
from itertools import combinations

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text

import derive
import numeric
from derive.errors import DataError, OptionError
from exactf import plots
from exactf.plots.labels import distinct
from tests.hostile import LABELS, hostile_anova
from tests.support import ROOT, reference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GAPPY = {"a": list("xxxxyyy"), "b": list("ppqrpqq"), "y": [1, 3, 5, 7, 2, 8, 11]}
SUMMARIES = {"a": list("xyz"), "n": [3, 1, 5], "mean": [1, 2, 4], "sd": [1, None, 2]}


@pytest.fixture(scope="module")
def filaments():
    return numeric.anova("tension ~ position*spool", reference("filaments"), random=["spool"])


def texts(axes):
    return [text.get_text() for text in axes.texts]


def test_variability_shows_rows_cell_means_and_group_means():
    chart, strip = plots.variability(numeric.anova("y ~ a*b", GAPPY)).axes
    rows = next(line for line in chart.lines if line.get_marker() == "o")
    assert list(rows.get_ydata()) == GAPPY["y"]
    assert list(np.floor(rows.get_xdata())) == [0, 0, 1, 2, 3, 4, 4]
    cells, groups = ([ends[0, 1] for ends in c.get_segments()] for c in chart.collections)
    assert (cells, groups) == (pytest.approx([2, 5, 7, 2, 9.5]), pytest.approx([4, 7]))
    assert texts(strip) == list("xypqrpq")


def test_counts_show_an_empty_cell_and_bars_for_nesting():
    assert texts(plots.counts(numeric.anova("y ~ a*b", GAPPY)).axes[0]) == list("211120")
    bars = plots.counts(numeric.anova("y ~ a/b", GAPPY)).axes[0].patches
    assert [bar.get_height() for bar in bars] == [2, 1, 1, 1, 2]


def test_hasse_marks_random_terms_and_joins_only_neighbours(filaments):
    (axes,) = plots.hasse(filaments).axes
    assert texts(axes)[1:4] == ["position\n1 df", "(spool)\n11 df", "(position:spool)\n11 df"]
    assert len(axes.collections[0].get_segments()) == 5


def test_hasse_of_a_symbolic_table():
    table = derive.ems("A/B", random=["B"], levels={"A": "a", "B": "b"}, replicates=2)
    assert "(A:B)\ndf = a*(b - 1)" in texts(plots.hasse(table).axes[0])
    by_labels = derive.ems("A + (1|B)", layout={(1, 1): 2, (1, 2): 2, (2, 3): 2})
    height = {
        text.get_text()[:3]: text.get_position()[1] for text in plots.hasse(by_labels).axes[0].texts
    }
    assert height["A\n1"] != height["(B)"]


def test_components_are_drawn_at_their_estimates_and_limits():
    fit = numeric.components("tension ~ position*spool", reference("filaments"), random=["spool"])
    drawn = [tuple(line.get_xdata()) for line in plots.components(fit).axes[0].lines]
    for line in fit.components:
        assert (line.estimate,) in drawn
        assert (line.likelihood_lower, line.likelihood_upper) in drawn


def test_every_draw_is_counted(filaments):
    axes, test = plots.draws(filaments).axes[1], filaments["spool"].test
    assert axes.patches[0].get_data().values.sum() == test.draws.count
    assert axes.lines[0].get_xdata()[0] == test.p


def test_power_is_drawn_in_order_with_its_bound():
    curve = numeric.power_curve(
        "(1|A)", {1: 2, 2: 9, 3: 4}, "A", variances={"Residual": 1}, values=[4, 0, 1]
    )
    power, bound, _ = plots.power(curve).axes[0].lines
    assert list(power.get_ydata()) == sorted(curve.power)
    assert list(bound.get_ydata()) == sorted(curve.lower_bound)


def test_summaries_fall_back_on_cell_deviations():
    result = numeric.anova("y ~ a", SUMMARIES)
    points, pooled = plots.residuals(result).axes[0].lines
    assert list(points.get_ydata()) == pytest.approx([1, 2])
    assert pooled.get_ydata()[0] == pytest.approx(3**0.5)
    assert "one SD each way" in texts(plots.variability(result).legends[0])


def test_what_cannot_be_drawn_is_refused(filaments):
    with pytest.raises(DataError, match="no draws"):
        plots.draws(numeric.anova("y ~ a", GAPPY))
    with pytest.raises(OptionError, match="numeric.power_curve; got a Anova"):
        plots.power(filaments)


@pytest.mark.parametrize("name", ["variability", "counts", "hasse"])
def test_hostile_text_is_drawn_as_written(name):
    figure = getattr(plots, name)(hostile_anova())
    figure.savefig(io.BytesIO(), dpi=30)
    shown = [text for text in figure.findobj(Text) if "$" in text.get_text()]
    assert shown
    assert not any(text.get_parse_math() for text in shown)
    assert name == "hasse" or LABELS[0] in [text.get_text() for text in shown]


def test_large_data_keep_their_outlier_and_legible_labels():
    random = np.random.default_rng(0)
    level = random.integers(500, size=200_000)
    y = np.append(random.normal(size=len(level) - 1), 50)
    labels = np.array([f"a very long name of supplier {i:03} and sons" for i in range(500)])
    figure = plots.variability(numeric.anova("y ~ (1|a)", {"a": labels[level], "y": y}))
    heights = figure.axes[0].lines[0].get_ydata()
    assert heights.max() == pytest.approx(50)
    assert len(heights) < 30_000
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[1].texts]
    assert len(set(texts(figure.axes[1]))) == len(boxes) > 15
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_shortened_labels_stay_distinct():
    labels = [f"{a}{'-' * 30}{b}{'-' * 30}{c}" for a in "ab" for b in "ab" for c in "ab"]
    short = distinct(labels, 16)
    assert len(set(short)) == 8
    assert max(map(len, short)) <= 16


def test_no_setting_is_changed(filaments):
    before = str(matplotlib.rcParams)
    plots.residuals(filaments).savefig(io.BytesIO(), dpi=30)
    assert str(matplotlib.rcParams) == before


def test_importing_the_plots_does_not_import_matplotlib():
    code = "import sys, exactf.plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


@pytest.mark.slow
def test_a_notebook_shows_a_picture_without_pyplot():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    sources = [
        "import sys, numeric; from exactf import plots\n"
        f"plots.counts(numeric.anova('y ~ a', {GAPPY}))",
        "assert 'matplotlib.pyplot' not in sys.modules",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.execute(notebook, cwd=str(ROOT))
    assert [output.data["image/png"][:5] for output in notebook.cells[0].outputs] == ["iVBOR"]
