import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from jmr.plot import Layer
from jmr.plot.report import Section, render_report
from jmr.plot.viewer import packed_maps

AS_A_READER = """<script>
mapsShown.then(() => {
  const choice = document.querySelector("select"), slider = document.querySelector("input");
  const canvas = document.querySelector("canvas"), seen = [];
  choice.selectedIndex = 1;
  choice.dispatchEvent(new Event("change"));
  for (const slice of [0, 2]) {
    slider.value = slice;
    slider.dispatchEvent(new Event("input"));
    const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
    seen.push([...pixels].filter((_, index) => index % 4 === 0));
  }
  console.log("SEEN" + JSON.stringify(seen));
  window.close();
});
</script>"""


def page_of(layers, affine):
    viewer = packed_maps(layers, np.ones(layers[0].volume.shape[:3], bool), affine)
    return render_report("", [Section("", viewer=viewer)])


def test_a_reader_moves_through_the_slices_of_a_map_in_chromium(tmp_path):
    if (browser := shutil.which("chromium")) is None:
        pytest.skip("Chromium is not installed")
    volume = np.random.default_rng(0).integers(0, 256, (4, 5, 3))
    layers = [Layer(0 * volume, "</script>"), Layer(volume, "second", (0, 255), "gray")]
    page = tmp_path / "report.html"
    page.write_text(page_of(layers, np.diag([-2.0, 2, 2, 1])) + AS_A_READER, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--enable-logging=stderr", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    done = subprocess.run(
        [browser, *flags, page.as_uri()], capture_output=True, text=True, timeout=90
    )
    seen = json.loads(re.search(r"SEEN(\[.*\])", done.stderr)[1])
    # The file runs from right to left, and a picture's rows from the front to the back.
    expected = [volume[::-1, ::-1, z].T.ravel() for z in (0, 2)]
    np.testing.assert_allclose(seen, expected, atol=1)


def test_a_page_of_fine_noisy_maps_stays_small_and_needs_no_other_file():
    noise = np.random.default_rng(0).random((145, 174, 145), np.float32)
    page = page_of([Layer(noise, str(n)) for n in range(8)], np.eye(4))
    assert len(page) < 8.5e6
    assert not re.search(r"(src|href)=\"(?!data:)", page)
