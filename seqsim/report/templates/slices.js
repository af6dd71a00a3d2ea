// Paints the views that seqsim/report/slices.py has packed, and moves them through slices and volumes.
"use strict";
for (const view of document.querySelectorAll(".slices")) {
  const data = JSON.parse(view.querySelector("script").textContent);
  const figures = [...view.querySelectorAll("figure")];
  const controls = [...view.querySelectorAll(".control")]; // the slice, then the volume
  const sliders = controls.map(control => control.querySelector("input"));
  const held = [0, 1].map(axis => [...new Set(data.frames.map(frame => frame[axis]))].sort((a, b) => a - b));
  const wanted = data.frames[0].slice(0, 2);
  const minus = text => text.replace(/(^|[ (])-(?=\d)/g, "$1−");
  let frame, drawn, pointer = null;

  const unpack = async tile => {
    const bytes = Uint8Array.from(atob(data.tiles[tile]), letter => letter.charCodeAt(0));
    const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  };
  const scaleOf = panel => panel.scales[Math.min(drawn.volume, panel.scales.length - 1)];
  const level = code => Math.min(Math.max(code - 2, 0), data.steps);

  const edges = (mask, [width, height]) => {
    let path = "";
    for (let y = 0; y < height; y++) for (let x = 0; x < width; x++) {
      const n = y * width + x;
      if (x && mask[n] !== mask[n - 1]) path += `M${x} ${y}v1`;
      if (y && mask[n] !== mask[n - width]) path += `M${x} ${y}h1`;
    }
    return path;
  };

  const paint = (figure, panel, [codes, outline]) => {
    const scale = scaleOf(panel), colours = data.colours[scale.colours];
    const image = new ImageData(...panel.shape);
    for (let n = 0; n < image.width * image.height; n++) {
      if (!codes[colours ? n : 3 * n]) continue; // no value: the ground shows through
      for (let c = 0; c < 3; c++)
        image.data[4 * n + c] = colours ? colours[level(codes[n])][c] : level(codes[3 * n + c]) * 255 / data.steps;
      image.data[4 * n + 3] = 255;
    }
    figure.querySelector("canvas").getContext("2d").putImageData(image, 0, 0);
    figure.querySelector(".outline").setAttribute("d", outline ? edges(outline, panel.shape) : "");
    if (!data.alike) figure.querySelector(".place").textContent = minus(panel.places[drawn.stop]);
    if (!colours) return;
    const stops = colours.filter((_, n) => n % 12 === 0).map(colour => `rgb(${colour})`);
    figure.querySelector(".bar").style.background = `linear-gradient(to top, ${stops})`;
    figure.querySelector(".high").textContent = minus(`${scale.high}`);
    figure.querySelector(".low").textContent = minus(`${scale.low}`);
  };

  const words = (code, { low, high }) => {
    if (code === 1) return `< ${low}`;
    if (code === 255) return `> ${high}`;
    const step = (high - low) / data.steps;
    return (low + level(code) * step).toFixed(Math.max(0, Math.round(-Math.log10(step))));
  };

  // Every picture marks the place under the pointer, which is in mm, and gives its value there.
  const readOut = () => drawn && data.panels.forEach((panel, n) => {
    const [width, height] = panel.shape, scale = scaleOf(panel), codes = drawn.layers[n][0];
    const [x, y] = [0, 1].map(a => pointer ? Math.floor((pointer[a] - panel.corner[a]) / panel.size[a] * panel.shape[a]) : -1);
    const inside = x >= 0 && y >= 0 && x < width && y < height, row = height - 1 - y, at = row * width + x;
    let text = "";
    if (inside) {
      const own = scale.colours === "rgb" ? [...codes.slice(3 * at, 3 * at + 3)] : [codes[at]];
      const place = [x, y].map((i, a) => +(panel.corner[a] + (i + 0.5) * panel.size[a] / panel.shape[a]).toFixed(1));
      const value = own[0] ? `${own.map(code => words(code, scale)).join(", ")} ${scale.unit.replace(/^10/, "× 10")}` : "no value";
      text = minus(`${value.trim()} at ${place.map((value, a) => `${panel.names[a]} ${value}`).join(", ")} mm`);
    }
    figures[n].querySelector("output").textContent = text;
    figures[n].querySelector(".mark").setAttribute("d", inside ? `M${x} ${row}h1v1h-1z` : "");
  });

  // The axis that was moved is obeyed. The other goes to the nearest frame that the page holds.
  const move = async (axis, value) => {
    wanted[axis] = value;
    const distance = each => Math.abs(each[1 - axis] - wanted[1 - axis]);
    const own = frame = data.frames.filter(each => each[axis] === value).reduce((a, b) => distance(b) < distance(a) ? b : a);
    sliders.forEach((slider, a) => { slider.value = held[a].indexOf(own[a]); });
    const layers = await Promise.all(own[2].map(tiles => Promise.all(tiles.map(unpack))));
    if (own !== frame) return;
    drawn = { stop: own[0], volume: own[1], layers };
    data.panels.forEach((panel, n) => paint(figures[n], panel, layers[n]));
    [data.stops[own[0]], data.volumes[own[1]]].forEach((text, a) => {
      controls[a].querySelector("output").textContent = minus(text);
      sliders[a].setAttribute("aria-valuetext", text);
    });
    readOut();
  };
  const step = (axis, by) => {
    const next = held[axis][held[axis].indexOf(frame[axis]) + by];
    if (next !== undefined) move(axis, next);
  };

  controls.forEach((control, axis) => {
    sliders[axis].max = held[axis].length - 1;
    sliders[axis].oninput = () => move(axis, held[axis][sliders[axis].value]);
    control.querySelectorAll("button").forEach((button, n) => { button.onclick = () => step(axis, 2 * n - 1); });
    for (const part of control.querySelectorAll("button, input")) part.disabled = held[axis].length < 2;
  });
  view.onkeydown = event => {
    const across = held[1].length > 1 ? 1 : 0;
    const key = { ArrowUp: [0, 1], ArrowDown: [0, -1], ArrowRight: [across, 1], ArrowLeft: [across, -1] }[event.key];
    if (!key || event.target.matches("input") || event.altKey) return;
    event.preventDefault();
    step(...key);
  };
  figures.forEach((figure, n) => {
    const canvas = figure.querySelector("canvas"), { corner, size } = data.panels[n];
    canvas.onpointermove = event => {
      const box = canvas.getBoundingClientRect();
      const shares = [(event.clientX - box.left) / box.width, (box.bottom - event.clientY) / box.height];
      pointer = shares.map((share, a) => corner[a] + share * size[a]);
      readOut();
    };
    canvas.onpointerleave = () => { pointer = null; readOut(); };
    // Only after a click, so that the wheel still scrolls the page past the pictures.
    canvas.addEventListener("wheel", event => {
      const axis = event.shiftKey ? 1 : 0;
      if (!view.contains(document.activeElement) || held[axis].length < 2 || event.ctrlKey) return;
      event.preventDefault();
      step(axis, -Math.sign(event.deltaY || event.deltaX));
    }, { passive: false });
  });
  move(0, wanted[0]);
}
