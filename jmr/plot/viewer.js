// Draws what viewer.py packed: three planes through one voxel of the chosen map.
async function showMaps(root, { shape, sizeMm, maps }) {
  const inflate = async (text) => {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  };
  for (const map of maps) {
    map.levels = await inflate(map.levels);
    map.palette = map.palette && (await inflate(map.palette));
  }

  const choice = root.querySelector("select");
  const readout = root.querySelector("output");
  const voxel = shape.map((length) => Math.floor(length / 2));
  const indexOf = ([x, y, z]) => (x * shape[1] + y) * shape[2] + z;
  const longestMm = Math.max(...shape.map((length, axis) => length * sizeMm[axis]));
  const planes = [...root.querySelectorAll("[data-normal]")].map((panel) => {
    const normal = Number(panel.dataset.normal);
    const [across, up] = [0, 1, 2].filter((axis) => axis !== normal);
    const [canvas, slider] = panel.querySelectorAll("canvas, input");
    [canvas.width, canvas.height] = [shape[across], shape[up]];
    canvas.style.width = `${(330 * shape[across] * sizeMm[across]) / longestMm}px`;
    canvas.style.height = `${(330 * shape[up] * sizeMm[up]) / longestMm}px`;
    panel.hidden = shape[across] === 1 || shape[up] === 1;
    slider.max = shape[normal] - 1;
    return { normal, across, up, canvas, slider };
  });

  function draw() {
    const { levels, palette, limits } = maps[choice.selectedIndex];
    for (const { normal, across, up, canvas, slider } of planes) {
      const image = new ImageData(canvas.width, canvas.height);
      const at = [...voxel];
      for (let pixel = 0; pixel < canvas.width * canvas.height; pixel++) {
        at[across] = pixel % canvas.width;
        at[up] = canvas.height - 1 - Math.floor(pixel / canvas.width);
        const first = 3 * (palette ? levels[indexOf(at)] : indexOf(at));
        image.data.set((palette ?? levels).subarray(first, first + 3), 4 * pixel);
        image.data[4 * pixel + 3] = 255;
      }
      canvas.getContext("2d").putImageData(image, 0, 0);
      slider.value = voxel[normal];
    }
    const [low, high] = limits;
    const shown = (value) => Number(value.toPrecision(3));
    const level = levels[indexOf(voxel)];
    const value = `${level === 255 ? "at least" : "about"} ${shown(low + (level / 255) * (high - low))}`;
    readout.textContent = palette
      ? `The colours run from ${shown(low)} to ${shown(high)}. Where the planes meet, the value is ${value}.`
      : "";
  }

  for (const { normal, across, up, canvas, slider } of planes) {
    slider.oninput = () => {
      voxel[normal] = Number(slider.value);
      draw();
    };
    canvas.onclick = ({ offsetX, offsetY }) => {
      const cell = (share, axis) => Math.min(Math.max(Math.floor(share * shape[axis]), 0), shape[axis] - 1);
      voxel[across] = cell(offsetX / canvas.clientWidth, across);
      voxel[up] = cell(1 - offsetY / canvas.clientHeight, up);
      draw();
    };
  }
  choice.onchange = draw;
  draw();
}
