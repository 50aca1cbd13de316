"""Real JupyterLab in Chromium. It needs `pip install playwright`, and leaves screenshots in tmp_path."""

import os
import shutil
import socket
import subprocess
import sys
import time

import nbformat
import psutil
import pytest
from support import survivors

from labkit.grading import headless, pages, student_copies

pytestmark = pytest.mark.sites
STAGE = [
    "import labkit as lk\nlk.panel('triangles', 'social:small', workers=64)",
    "cluster = lk.Cluster(2)\ndef forever(comm, part):\n    while True: pass\n"
    "print('spin' + 'ning', flush=True)\nlk.run(forever, lk.load('karate'), cluster=cluster)",
    "print('triangles:', lk.run('triangles', lk.load('karate'), cluster=cluster).value)",
]


@pytest.fixture
def jupyter(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = [
        "--no-browser",
        "--ip=127.0.0.1",
        f"--port={port}",
        "--IdentityProvider.token=t",
        "--expose-app-in-browser",
    ]
    env = os.environ | {"LABKIT_SMALL": "1", "JUPYTER_CONFIG_DIR": str(tmp_path / "config")}
    env.pop("MPLBACKEND")
    server = subprocess.Popen([sys.executable, "-m", "labkit", "lab", tmp_path, *flags], env=env)
    for _ in range(600):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                break
        time.sleep(0.1)
    yield psutil.Process(server.pid), f"http://127.0.0.1:{port}/lab/tree/{{}}.ipynb?token=t&reset"
    server.terminate()
    server.wait()


class Browser:
    def __init__(self, page, address, folder):
        self.page, self.address, self.folder = page, address, folder

    def open_notebook(self, name, sources=()):
        if sources:
            nbformat.write(nbformat.v4.new_notebook(
                cells=[*map(nbformat.v4.new_code_cell, sources)],
                metadata={"kernelspec": {"name": "python3", "display_name": "Python 3"}},
            ), self.folder / f"{name}.ipynb")  # fmt: skip
        self.page.goto(self.address.format(name))
        self.page.get_by_text("| Idle").wait_for()

    def command(self, name):
        self.page.evaluate("name => { jupyterapp.commands.execute(name) }", name)

    def see(self, text):
        self.page.locator(".jp-OutputArea:visible").get_by_text(text).first.wait_for()


@pytest.fixture
def lab(tmp_path, jupyter):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("this needs chromium")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1500, "height": 1000})
        page.set_default_timeout(120_000)
        yield Browser(page, jupyter[1], tmp_path)


KERNEL = """@njit(parallel=True)
def f(a):
    print("run" + "ning")
    for i in prange(len(a)):
        {}
lk.run(lambda a, threads: f(a), np.ones(9, int), workers=2)"""
SLIPS = {
    "import numpy as np, labkit as lk\nfrom numba import njit, prange\nlk.protect()\nkept = 41": "",
    KERNEL.format("while a[i] > 0: a[i] = a[i] % 5 + 1"): "The run was interrupted",
    KERNEL.format("a[10**9 * i] += 1"): "is outside an array of size 9",
    KERNEL.format("a[i] = all(x < i for x in a)"): "Write a for loop",
    "lk.run(lambda comm, n: comm.rank or comm.allreduce(n), 1, 'mpi', 2)": "waits in allreduce",
    "%%px\nprint(1)": "there is none yet",
    "print('still here:', kept + 1)": "still here: 42",
}


def test_slips_cost_nothing(tmp_path, lab):
    lab.open_notebook("slips", SLIPS)
    for number, shown in enumerate(SLIPS.values()):
        lab.command("notebook:run-cell-and-select-next")
        if "interrupted" in shown:
            lab.see("running")
            lab.page.get_by_title("Interrupt the kernel").first.click()
        if shown:
            lab.see(shown)
        lab.page.get_by_text("| Idle").wait_for()
        lab.page.screenshot(path=tmp_path / f"slip-{number}.png")


def test_a_lecture(tmp_path, jupyter, lab):
    from playwright import sync_api as playwright

    page, server = lab.page, jupyter[0]
    lab.open_notebook("03-isoefficiency")
    page.screenshot(path=tmp_path / "1-opened.png")
    assert not page.get_by_text("Nbgrader").count()
    lab.command("notebook:run-all-cells")
    lab.see("size_for: not solved yet")
    page.evaluate("""() => { const n = jupyterapp.shell.currentWidget.content;
        const i = n.widgets.findIndex(c => c.model.sharedModel.source.includes('sliders('));
        n.scrollToItem(i, 'start') }""")
    picture = page.locator("img.widget-image")
    before = picture.get_attribute("src")
    page.locator(".noUi-base").first.click(position={"x": 20, "y": 2})
    playwright.expect(picture).not_to_have_attribute("src", before, timeout=60_000)
    page.screenshot(path=tmp_path / "2-slider.png")

    lab.open_notebook("stage", STAGE)
    lab.command("notebook:run-cell-and-select-next")
    page.locator(".jp-OutputArea").get_by_role("button", name="Run", exact=True).click()
    lab.see("Point ")
    page.locator(".jp-OutputArea").get_by_role("button", name="Cancel").click()
    lab.see("Cancelled.")
    page.locator(".jp-OutputArea").get_by_role("button", name="Run", exact=True).click()
    lab.see("Done.")
    page.screenshot(path=tmp_path / "3-panel.png")
    page.evaluate("jupyterapp.shell.currentWidget.content.activeCellIndex = 1")
    lab.command("notebook:run-cell-and-select-next")
    lab.see("spinning")
    time.sleep(6)
    lab.command("notebook:interrupt-kernel")
    lab.see("The run was interrupted")
    lab.command("notebook:run-cell")
    lab.see("triangles: 45")
    page.screenshot(path=tmp_path / "4-interrupted.png")

    ranks = [
        p
        for p in server.children(recursive=True)
        if "labkit.runtime.cluster.startup" in p.cmdline()
    ]
    page.evaluate("jupyterapp.shell.currentWidget.sessionContext.restartKernel()")
    assert ranks and not survivors(ranks)


def test_slides_work_with_no_network(tmp_path, lab):
    notebook = headless.read_notebook(student_copies.masters()[3])
    pages.write_html(notebook, tmp_path / "slides.html", False, slides=True)
    fetched = []
    lab.page.on("request", lambda request: fetched.append(request.url))
    lab.page.goto((tmp_path / "slides.html").as_uri())
    assert not lab.page.locator("mfrac").first.is_visible()
    for _ in range(2):
        lab.page.keyboard.press("ArrowRight")
    assert lab.page.locator("mfrac").first.is_visible()
    assert not lab.page.get_by_text("After this lab").is_visible()
    assert all(address.startswith(("file:", "data:")) for address in fetched)
    lab.page.screenshot(path=tmp_path / "slide.png")
