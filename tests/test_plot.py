import dataclasses
import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmor as jm
from jaxmor._modes.modes import modes

from . import small

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def curves(ax):
    return {line.get_label(): np.asarray(line.get_ydata()) for line in ax.lines}


def test_singular_values_show_the_cut():
    _, ax = plt.subplots()
    assert jm.plot.singular_values(small.reduction(), ax) is ax
    values = np.asarray(small.reduction().singular_values.position)
    np.testing.assert_allclose(curves(ax)["position: 3 kept"], values[:3] / values[0])
    assert [text.get_text()[:5] for text in ax.get_legend().texts] == ["input", "posit"]
    assert ax.lines[2].get_xdata() == [3.5, 3.5]


def test_bode_of_two_oscillators():
    full, other = (jm.SecondOrderSystem(1.0, d, 4.0, 1.0, 1.0) for d in (0.01, 0.5))
    above, below = jm.plot.bode(full, other)
    w = above.lines[0].get_xdata()
    exact, near = (1 / (4 - w**2 + 1j * d * w) for d in (0.01, 0.5))
    np.testing.assert_allclose(curves(above)["error"], abs(exact - near))
    np.testing.assert_allclose(curves(below)["reduced"], np.angle(near, deg=True))
    np.testing.assert_allclose(curves(above)["full"].max(), 50, rtol=1e-4)  # the peak is hit
    with pytest.raises(jm.ArgumentError, match="0 columns"):
        jm.plot.bode(full, channel="velocity")


def test_a_band_is_drawn_in_hertz_with_the_labels():
    full = jm.SecondOrderSystem(1.0, jm.ModalDamping(0.02), 4.0, 1.0, Ca=1.0)
    above, below = jm.plot.bode(full.with_labels(["5:3"], ["$tip"]), band_hz=(0.1, 2))
    hertz = above.lines[0].get_xdata()
    w = 2 * np.pi * hertz
    np.testing.assert_allclose(hertz[[0, -1]], [0.1, 2])
    np.testing.assert_allclose(curves(above)["full"], abs(w**2 / (4 - w**2 + 0.08j * w)))
    assert below.get_xlabel() == "frequency (Hz)" and "from 5:3 to" in above.get_title()
    assert not above.patches
    reduction = dataclasses.replace(small.reduction(), band_hz=(0.0, 0.25))
    above, _ = jm.plot.bode(small.system(), reduction, w=[0.1, np.pi])
    assert above.lines[0].get_xdata()[-1] == 0.5 and above.patches[0].get_x() == 0.25
    assert jm.plot.singular_values(reduction).get_title() == "from 0 to 0.25 Hz"


@pytest.mark.slow
def test_a_large_solid_with_a_damping_ratio_shows_its_peaks():
    block = jm.examples.block(30)
    ax = jm.plot.bode(block, band_hz=(0, 1000))[0]
    hertz, first = ax.lines[0].get_xdata(), modes(block, 1)
    frequency = float(first.frequencies_hz[0])
    peak = float((block.C @ first.shapes)[0, 0]) ** 2 / (0.04 * (2 * np.pi * frequency) ** 2)
    assert hertz[np.argmax(curves(ax)["full"])] == pytest.approx(frequency)
    assert curves(ax)["full"].max() == pytest.approx(peak, rel=1e-3)
    assert hertz[-1] == pytest.approx(1000) and "from a:z to a:z" in ax.get_title()


def test_responses_show_the_running_error_and_its_bound():
    t = small.TIMES
    above, below = jm.plot.responses(t, np.sin(t), {"off": np.sin(t) + 0.5}, {"off": 3.0})
    assert list(curves(above)) == ["full", "off"]
    _, running, bound = (line.get_ydata() for line in below.lines[:3])
    np.testing.assert_allclose(running[1:], 0.5 * np.sqrt(t[1:]))
    assert bound == [3, 3]
    assert list(curves(jm.plot.responses(t, np.c_[t, t]))) == ["y0", "y1"]
    assert list(curves(jm.plot.responses(t, np.c_[t, t], labels=("a", "7:3")))) == ["a", "7:3"]
    assert jm.plot.responses(t, t, t, labels=["tip"])[0].get_ylabel() == "output tip"


def test_error_against_order_marks_unstable_orders():
    table = jm.Channels(np.array([1, np.inf, 0.1]), np.array([2, 1, 0.5]), np.zeros(3))
    ax = jm.plot.error_against_order(table)
    np.testing.assert_array_equal(curves(ax)["input"], [1, np.nan, 0.1])
    assert ax.lines[1].get_xdata().tolist() == [1] and "velocity" not in curves(ax)


def test_a_label_with_a_leading_underscore_is_in_the_legend():
    ts = np.linspace(0, 1, 5)
    axes = jm.plot.responses(ts, ts, {"_draft": 2 * ts})
    assert any(text.get_text().endswith("_draft") for text in axes[0].get_legend().get_texts())


def test_history():
    assert curves(jm.plot.history([3.0, 2.0, 2.0], label="adam"))["adam"].tolist() == [3, 2, 2]


@pytest.mark.parametrize(
    "draw",
    [
        lambda: jm.plot.singular_values(small.system()),
        lambda: jm.plot.responses([0, 1], [0, 1, 2]),
        lambda: jm.plot.responses([0, 1], [0, 1], labels=["a", "b"]),
        lambda: jm.plot.bode(small.system(), band_hz=(2, 1)),
        lambda: jm.plot.responses([0, 1], [0, 1], {"a": [0, 1]}, 1.0),
        lambda: jm.plot.error_against_order(jm.Channels(1.0, 1.0, 1.0)),
        lambda: jm.plot.history(small.reduction()),
        lambda: jm.plot.history([1.0], "axes"),
    ],
)
def test_bad_arguments(draw):
    with pytest.raises(jm.ArgumentError):
        draw()
