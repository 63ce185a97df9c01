import numpy as np
import pytest
from matplotlib.quiver import Quiver
from matplotlib.text import Text

from torchsparse.datasets.clouds import cloudy_sea
from torchsparse.ocean import currents
from torchsparse.plot.canvas import new_figure
from torchsparse.plot.fields import completion, field


@pytest.fixture(scope="module")
def sea():
    return cloudy_sea(12, 4, cloud=0.5).to_xarray()


def test_a_map_is_upright_whatever_the_layout(sea):
    day = sea.isel(time=0)
    flipped = day.transpose("x", "y").sortby("y", ascending=False)
    ax = new_figure().add_subplot()
    assert field(flipped.truth, flipped.u, flipped.v, ax=ax) is ax
    mesh, arrows = ax.collections
    np.testing.assert_array_equal(mesh.get_array(), day.truth)
    np.testing.assert_array_equal(arrows.U, day.u.values.ravel())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x [km]", "y [km]")


def test_a_region_across_the_seam_is_drawn_in_one_piece(sea):
    image = sea.truth[0].rename(x="lon").assign_coords(lon=np.arange(-6, 6) % 360).sortby("lon")
    assert np.ptp(field(image).get_xlim()) == 12


def test_completion_has_a_row_for_each_time(sea):
    panels = completion(sea.sst, sea.assign(sst=sea.truth), others={"$x": sea.truth}, images=[1, 3])
    assert panels.shape == (2, 3)
    assert panels[1, 0].get_title("left") == "observed, 2000-01-04"
    assert [isinstance(ax.collections[-1], Quiver) for ax in panels[0]] == [False, True, False]
    panels[0, 0].figure.draw_without_rendering()


def test_an_error_of_zero_is_drawn_beside_a_logarithmic_scale(sea):
    filled = sea.assign(sst=sea.truth, sst_error=0 * sea.truth).assign_attrs(transform="log")
    figure = completion(sea.sst, filled, images=[0])[0, 0].figure
    assert [bar.get_xscale() for bar in figure.axes[-2:]] == ["log", "linear"]


def test_several_times_are_refused(sea):
    with pytest.raises(ValueError, match="isel"):
        field(sea.truth)


@pytest.mark.parametrize("rows", [4, 12, 16])
def test_one_image_gets_a_panel_for_its_error_and_no_text_is_cut(sea, rows):
    day = sea.isel(time=[0], y=slice(rows))
    name = "analysed_sea_surface_foundation_temperature"
    filled = day.assign({name: day.truth, f"{name}_error": abs(day.u)})
    panels = completion(day.sst.rename(name), filled)
    np.testing.assert_array_equal(panels[0, 2].collections[0].get_array(), abs(day.u[0]))
    figure = panels[0, 0].figure
    figure.draw_without_rendering()
    for ax in figure.axes:
        assert all(figure.bbox.contains(*corner) for corner in ax.get_tightbbox().corners())


def test_the_title_of_a_narrow_panel_stays_clear_of_the_next(sea):
    day = sea.isel(time=[0], x=slice(4)).assign_coords(time=[np.datetime64("2020-06-01T05:59")])
    panels = completion(day.sst, day.assign(sst=day.truth))[0]
    panels[0].figure.draw_without_rendering()
    (title,) = (t for t in panels[0].findobj(Text) if t.get_text().startswith("observed"))
    assert title.get_window_extent().x1 < panels[1].bbox.x0


@pytest.mark.parametrize("decades", [0.5, 1.3, 1.9, 4])
def test_the_ticks_of_a_logarithmic_scale_are_spread_along_it(sea, decades):
    values = 0.04 * 10 ** (decades * (sea.truth - sea.truth.min()) / np.ptp(sea.truth.values))
    filled = sea.assign(sst=values).assign_attrs(transform="log")
    bar = completion(sea.sst, filled)[0, 0].figure.axes[-1]
    low, high = bar.get_xlim()
    ticks = np.array([tick for tick in bar.get_xticks() if low <= tick <= high])
    places = np.log(ticks / low) / np.log(high / low)
    assert places[0] < 1 / 3
    assert np.diff(places).min() > 0.08


def test_nominal_currents_get_a_caveat_and_no_speed(sea):
    day = sea.isel(time=0)
    u = day.u.assign_attrs(comment=currents.nominal(np.ones(2), np.array(40.0)).source)
    keys = [field(day.truth, given, day.v).artists[0].text.get_text() for given in (day.u, u)]
    assert keys[0].endswith("m/s")
    assert keys[1] == "nominal pattern"


def test_further_errors_share_the_colours_of_the_standard_error(sea):
    filled = sea.assign(sst=sea.truth, sst_error=0 * sea.truth + 0.1)
    (row,) = completion(sea.sst, filled, errors={"missed": 0 * sea.truth + 0.3}, images=[0])
    assert [ax.get_title("left") for ax in row[2:]] == ["missed", "standard error"]
    for ax in row[2:]:
        assert ax.collections[0].get_clim() == pytest.approx((0.1, 0.3))
