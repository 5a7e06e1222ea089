"""One page in one browser, which shows whichever bench a test puts behind it."""

import os
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from streamqt.views.live.dashboard.board import Board
from streamqt.views.live.dashboard.server import PageServer
from tests.stream.rig import PATIENCE_S

# Keeps the place of each text that the plots paint, which is otherwise only pixels.
_LISTEN = """() => {
    const drawing = CanvasRenderingContext2D.prototype, {fillText, clearRect} = drawing;
    window.painted = new Map();
    window.faults = [];
    addEventListener('error', event => event.error && faults.push(event.message));
    drawing.clearRect = function (...place) { painted.set(this.canvas, []); clearRect.apply(this, place); };
    drawing.fillText = function (text, x, y) {
        const ink = this.measureText(text), move = this.getTransform();
        const [a, b] = [[x - ink.actualBoundingBoxLeft, y - ink.actualBoundingBoxAscent],
            [x + ink.actualBoundingBoxRight, y + ink.actualBoundingBoxDescent]]
            .map(([x, y]) => move.transformPoint({x, y}));
        painted.get(this.canvas)?.push({text, left: Math.min(a.x, b.x), right: Math.max(a.x, b.x),
            top: Math.min(a.y, b.y), bottom: Math.max(a.y, b.y)});
        fillText.call(this, text, x, y);
    };
    for (const view of Bokeh.index.roots) view.request_repaint?.();
    window.labelsOf = name => {
        const view = Bokeh.index.roots.find(view => view.el.parentNode?.id === `plot-${name}`);
        return painted.get(view.canvas_view.primary.canvas) ?? [];
    };
}"""
_PAINTED = """async () => {
    for (const _ of [1, 2, 3, 4]) await new Promise(requestAnimationFrame);
    await Promise.all(Bokeh.index.roots.map(view => view.ready));
}"""
# Text that is cut off, runs out of its panel or is painted over other text. A list may scroll downwards.
_SPOILT = """() => {
    const shown = [...document.querySelectorAll('header, header *, section, section *, #health *')]
        .filter(e => e.offsetParent && !e.closest('[id^=plot-] > *'));
    const spoilt = shown.filter(e => e.clientWidth && !e.matches('[id^=plot-], select')
        && (e.scrollWidth > e.clientWidth + 1
            || (e.matches('section') && e.scrollHeight > e.clientHeight + 1)))
        .map(e => `cut: ${e.id || e.textContent}`);
    if (document.documentElement.scrollWidth > innerWidth) spoilt.push('the page is too wide');
    for (const plot of shown.filter(e => e.id.startsWith('plot-'))) {
        const labels = labelsOf(plot.id.slice(5)).filter(label => label.text.trim());
        for (const [at, a] of labels.entries()) {
            if (a.left < -1 || a.right > plot.clientWidth + 1) spoilt.push(`${plot.id}: ${a.text} is cut`);
            for (const b of labels.slice(0, at)) {
                if (Math.min(a.right, b.right) - Math.max(a.left, b.left) > 0.5
                    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 0.5) {
                    spoilt.push(`${plot.id}: ${a.text} on ${b.text}`);
                }
            }
        }
    }
    return [...spoilt, ...faults];
}"""
# The text of an element, if all of it can be read without scrolling inside its panel.
_READABLE = """selector => [...document.querySelectorAll(selector)].filter(e => {
    const own = e.getBoundingClientRect();
    const frame = e.closest('.scroll, section, body').getBoundingClientRect();
    return e.offsetParent && own.bottom <= frame.bottom + 1 && own.right <= frame.right + 1;
}).map(e => e.innerText).join('\\n')"""


class Stage:
    """With STREAMQT_SCREENSHOTS set to a folder, every page that a test checks is saved there."""

    def __init__(self, page):
        self.page, self.board, self.name = page, Board(), ""

    def until(self, function, argument=None):
        deadline = time.monotonic() + PATIENCE_S
        while not self.page.evaluate(function, argument):
            assert time.monotonic() < deadline, (function, argument, self.text("#link"))
            time.sleep(0.02)

    def loaded(self):
        self.until("() => typeof revision === 'string' && revision !== ''")
        self.page.evaluate(_LISTEN)

    def settle(self):
        """Wait until the page has drawn the board as it is now."""
        chosen = self.page.evaluate("() => (wake(), Object.fromEntries(choices()))")
        self.until("wanted => revision === wanted", self.board.state(chosen)["revision"])
        self.page.evaluate(_PAINTED)

    def show(self, bench, size=(1366, 650), choices=""):
        self.board = bench.board
        self.page.set_viewport_size(dict(zip(("width", "height"), size, strict=True)))
        self.page.evaluate("text => { history.replaceState(null, '', '#' + text); revision = ''; }", choices)
        self.settle()
        if folder := os.environ.get("STREAMQT_SCREENSHOTS"):
            Path(folder, f"{self.name}-{size[0]}.png").write_bytes(self.page.screenshot(full_page=True))
        assert not (spoilt := self.page.evaluate(_SPOILT)), spoilt

    def text(self, selector):
        return self.page.evaluate(_READABLE, selector)

    def ticks(self, plot):
        """The labels of the x axis, from the left."""
        labels = self.page.evaluate("name => labelsOf(name)", plot)
        lowest = max(label["top"] for label in labels)
        return [
            each["text"] for each in sorted(labels, key=lambda each: each["left"]) if each["bottom"] > lowest
        ]

    def data(self, name):
        return self.page.evaluate("name => model(name).data", name)


@contextmanager
def staged(page):
    stage = Stage(page)
    with PageServer(lambda query: stage.board.state(query), "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            page.goto(server.url)
            stage.loaded()
            yield stage
        finally:
            server.shutdown()
