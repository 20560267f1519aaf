"""report.html, as text and in headless Chromium."""

from collections import Counter

import numpy as np
import pytest

from iron_mi.evaluation.report import Comparison, ViewScore, render_report
from iron_mi.evaluation.verdict import Verdict


def report(name, verdict, warnings):
    picture = np.zeros((8, 8, 3))
    mask = picture[..., 0] > 0
    view = Comparison(name, picture, picture, mask, mask, picture, picture, picture[..., :1], picture[..., :1])
    return render_report(
        title=name,
        verdict=verdict,
        warnings=warnings,
        unseen={},
        light=name,
        scores=[ViewScore(name, 0.1, 30.0, 0.0, False)],
        metrics={},
        comparisons=[view],
        turntable=[picture] * 4,
        cameras=name,
        losses=[[1.0], []],
        settings={},
        silhouettes=None,
        origin="none",
        has_masks=False,
    )


def test_names_stay_text_in_the_report():
    name = '<script>"&'
    page = report(name, Verdict("poor", name), [name, f"`{name}`"])
    assert "<script>" not in page
    assert page.count("&lt;script&gt;&#34;&amp;") == 8


@pytest.mark.parametrize("grade", ["good", "poor", "failed"])
def test_the_report_shows_commands_as_code_and_links_to_the_model_if_there_is_one(grade):
    page = report("mug", Verdict(grade, "Try `iron-mi inspect`."), ["Run `a` or `b`."])
    assert "`" not in page
    assert "Try <code>iron-mi inspect</code>." in page and "Run <code>a</code> or <code>b</code>." in page
    assert ('href="asset/model.glb"' in page) == (grade != "failed")


def test_no_row_of_the_report_is_left_short(page):
    page.set_content(report("mug", Verdict("good", "Good."), []))
    tops = "groups => groups.map(group => [...group.children].map(tile => tile.offsetTop))"
    for width in 390, 800, 1024, 1280, 1920:
        page.set_viewport_size({"width": width, "height": 800})
        groups = page.locator(".strip, .columns").evaluate_all(tops)
        rows = [set(Counter(group).values()) for group in groups]
        assert rows == [{4}, {3}, {4}, {3}] if width > 1000 else [*map(len, rows)] == [1] * 4
        assert page.evaluate("document.documentElement.scrollWidth") <= width
