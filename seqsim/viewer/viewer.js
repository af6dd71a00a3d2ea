// The viewer of a shot. `rows.py` and `shots.py` make the shots that it draws. Times are in ms.
// Plotly draws the curves. All words are set as text in elements above them, so none is read as HTML.
window.seqsimViewer = (() => {
  "use strict";

  const GAMMA = 42.577478518; // cycles/m for each mT/m·ms
  const AXES = ["#D55E00", "#009E73", "#0072B2"]; // Okabe–Ito, as in the static figures
  const DASHES = ["solid", "dash", "dot"];
  const INK = "#1a1a1a", PURPLE = "#CC79A7", ORANGE = "#E69F00", FAINT = "#a8a8a8";
  const MARGIN = { l: 104, r: 10, t: 2, b: 38 };
  const PLANE_MARGIN = { l: 50, r: 8, t: 18, b: 40 };
  const LINE = 16; // px, for a line of marks or of pulses' labels
  // All rows are drawn against this one axis of pixels, which is much quicker than a subplot for each.
  const DRAWN = "y20";
  const MOST_DOTS = 1200;
  const FONT = { family: "system-ui, sans-serif", size: 12, color: INK };
  const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, showAxisRangeEntryBoxes: false };
  const HELP = "Drag to zoom, drag with Shift to pan, and double-click to reset.";

  // Reading curves

  /** The piece of rising `times` that holds t. At a step, it is the later one. */
  function piece(times, t) {
    let low = 0, high = times.length - 1;
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (times[middle] <= t) low = middle;
      else high = middle;
    }
    return low;
  }

  function at(curve, t) {
    const n = piece(curve.t, t), run = curve.t[n + 1] - curve.t[n];
    const share = run ? Math.min(Math.max((t - curve.t[n]) / run, 0), 1) : 1;
    return curve.v[n] + share * (curve.v[n + 1] - curve.v[n]);
  }

  /** Between two corners the gradient is straight, so k is a parabola that its slope fixes. */
  function kAt(shot, t, n = piece(shot.k.t, t)) {
    const { k } = shot, start = k.t[n], stop = k.t[n + 1], run = stop - start;
    return k.v.map((values, axis) => {
      if (!run) return values[n + 1];
      const g = shot.gradients[axis], slew = (at(g, stop - run / 4) - at(g, start + run / 4)) / (run / 2);
      const bend = (k.moving[n] * GAMMA * slew * (t - start) * (t - stop)) / 2;
      return values[n] + ((t - start) / run) * (values[n + 1] - values[n]) + bend;
    });
  }

  /** k(t) on x, y and z within a range, with enough points for its parabolas to look round. */
  function kCurves(shot, [from, to]) {
    const { k } = shot, t = [], v = [[], [], []], step = (to - from) / 600;
    for (let n = 0; n < k.t.length - 1; n++) {
      const start = Math.max(k.t[n], from), run = Math.min(k.t[n + 1], to) - start;
      const parts = run > 0 ? Math.min(Math.ceil(run / step), 24) : 0;
      for (let part = 1; part < parts; part++) {
        if (part === 1) add(k.t[n], k.v.map((values) => values[n]));
        add(start + (run * part) / parts, kAt(shot, start + (run * part) / parts, n));
      }
      if (parts < 2) add(k.t[n], k.v.map((values) => values[n]));
    }
    add(k.t.at(-1), k.v.map((values) => values.at(-1)));
    return v.map((values) => ({ t, v: values }));

    function add(time, point) {
      t.push(time);
      point.forEach((value, axis) => v[axis].push(value));
    }
  }

  function inPlane(shot, t) {
    const k = kAt(shot, t);
    return shot.plane.axes.map((axis) => axis[0] * k[0] + axis[1] * k[1] + axis[2] * k[2]);
  }

  /** The k-space that is read within a range: `path` as lines, and `dots` if the samples are few. */
  function trajectory(shot, range) {
    const from = Math.max(range[0], shot.span[0]), to = Math.min(range[1], shot.span[1]);
    const path = { t: [], x: [], y: [] }, dots = { t: [], x: [], y: [] }, reads = [];
    for (const [start, stop, count] of shot.adc) {
      const dwell = (stop - start) / count;
      const first = Math.max(Math.ceil((from - start) / dwell - 0.5), 0);
      const last = Math.min(Math.floor((to - start) / dwell - 0.5), count - 1);
      if (last >= first) reads.push({ start, dwell, first, last });
    }
    const total = reads.reduce((sum, { first, last }) => sum + last - first + 1, 0);
    const stride = Math.ceil(total / 4000);
    const add = (into, t) => {
      const [x, y] = t === null ? [null, null] : inPlane(shot, t);
      into.t.push(t), into.x.push(x), into.y.push(y);
    };
    for (const { start, dwell, first, last } of reads) {
      for (let n = first; n < last + stride; n += stride) {
        const t = start + (Math.min(n, last) + 0.5) * dwell;
        add(path, t);
        if (total <= MOST_DOTS) add(dots, t);
      }
      add(path, null);
    }
    return { path, dots };
  }

  function adcCurve(shot) {
    const t = shot.adc.flatMap(([start, stop]) => [start, start, stop, stop]);
    return { t: [shot.span[0], ...t, shot.span[1]], v: [0, ...shot.adc.flatMap(() => [0, 1, 1, 0]), 0] };
  }

  // The rows

  const filled = (curve, colour) => ({ curve, colour, fill: true });
  const onAxes = (curves) => curves.map((curve, n) => ({ curve, colour: AXES[n], dash: DASHES[n] }));

  /** Each row has a height, its `lines`, and the least range that it shows. */
  function rowsOf(shot, range) {
    const row = (name, unit, height, least, lines) => ({ name, unit, height, least, lines });
    const { pns } = shot, limit = pns && { t: shot.span, v: [pns.limit, pns.limit] };
    return [
      row("RF", "µT", 1, [0, 0.1], [filled(shot.rf, INK)]),
      ...shot.gradients.map((g, n) => row("G" + "xyz"[n], "mT/m", 1, [-0.1, 0.1], [filled(g, AXES[n])])),
      row("ADC", "", 0.35, [0, 1], [filled(adcCurve(shot), PURPLE)]),
      row("k", "1/m", 1.2, [-1, 1], onAxes(kCurves(shot, range))),
      row("b", "s/mm²", 1, [0, 0.01], [{ curve: shot.b, colour: INK }]),
      shot.m1 && row("M1", "mT/m·ms²", 1, [-1, 1], onAxes(shot.m1)),
      shot.m2 && row("M2", "mT/m·ms³", 1, [-1, 1], onAxes(shot.m2)),
      pns && row("PNS", "%", 1.1, [0, 1], [filled(pns, ORANGE), { curve: limit, colour: INK, dash: "dash", rule: true }]),
      row("signal", "% of M₀", 1.1, [0, 0.01], [filled(shot.signal, AXES[2]), { curve: shot.refocused, colour: INK, dash: "dot", rule: true }]),
    ].filter(Boolean);
  }

  function extent(row, [from, to]) {
    let [low, high] = row.least;
    const take = (value) => ((low = Math.min(low, value)), (high = Math.max(high, value)));
    for (const { curve } of row.lines) {
      curve.t.forEach((t, n) => t >= from && t <= to && take(curve.v[n]));
      for (const t of [from, to]) if (t > curve.t[0] && t < curve.t.at(-1)) take(at(curve, t));
    }
    return [low, high];
  }

  const union = (...ranges) => {
    const given = ranges.filter(Boolean);
    return [Math.min(...given.map((range) => range[0])), Math.max(...given.map((range) => range[1]))];
  };

  /** 0, and on each side the highest round value that the range holds, if there is room for its label. */
  function ticks([low, high], pixels) {
    const round = (value) => {
      const power = 10 ** Math.floor(Math.log10(value) + 1e-6), step = value < 2 * power ? power / 2 : power;
      return Number((Math.floor(value / step + 1e-5) * step).toPrecision(2));
    };
    const ends = [low < 0 ? -round(-low) : 0, high > 0 ? round(high) : 0];
    const roomy = (value) => (Math.abs(value) / (high - low)) * pixels >= 12;
    if (ends.some(roomy)) return [0, ...ends.filter(roomy)];
    return ends;
  }

  const brief = (value) => {
    const size = Math.abs(value), [unit, suffix] = size >= 1e6 ? [1e6, "M"] : size >= 1e4 ? [1e3, "k"] : [1, ""];
    return (Number((value / unit).toPrecision(3)) + suffix).replace("-", "−");
  };
  const fixed = (value, digits) => (Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");

  /** The part of a line within a range of time. `place` turns its values into pixels from the top. */
  function trace({ curve, colour, dash, fill, rule }, [from, to], place, faint) {
    const first = piece(curve.t, from), stop = piece(curve.t, to) + 2;
    const x = curve.t.slice(first, stop), y = curve.v.slice(first, stop).map(place), filled = fill && !faint;
    if (filled) x.unshift(x[0]), x.push(x.at(-1)), y.unshift(place(0)), y.push(place(0));
    return {
      x, y, yaxis: DRAWN, mode: "lines", hoverinfo: "skip", fill: filled ? "toself" : "none", fillcolor: colour + "30",
      line: { color: faint ? FAINT : colour, width: rule ? 1 : 1.5, dash, simplify: false },
    };
  }

  // One viewer

  function add(parent, tag, className, text) {
    const child = parent.appendChild(document.createElement(tag));
    if (className) child.className = className;
    if (text !== undefined) child.textContent = text;
    return child;
  }

  const pulseLabel = ({ role, flip }) => `${role} ${flip < 10 ? flip : Math.round(flip)}°`.trim();

  class Viewer {
    constructor(element) {
      Object.assign(this, { element, group: [this], zoom: null, whole: null, ranges: {}, reach: 0, time: null });
      element.classList.add("seqsim-viewer");
      element.replaceChildren();
      const bar = add(element, "div", "sv-bar"), body = add(element, "div", "sv-body");
      this.title = add(bar, "div", "sv-title");
      const button = (text, name, action) => {
        const made = Object.assign(add(bar, "button", "", text), { type: "button", title: name, onclick: action });
        made.setAttribute("aria-label", name);
        return made;
      };
      button("+", "Zoom in", () => this.move(0.5, 0));
      button("−", "Zoom out", () => this.move(2, 0));
      button("←", "Earlier", () => this.move(1, -0.3));
      button("→", "Later", () => this.move(1, 0.3));
      button("Reset", "Reset", () => this.zoomTo(null));
      button("?", "What is shown", () => this.notes.classList.toggle("sv-open")).className = "sv-help";
      this.box = add(body, "div", "sv-time");
      for (const name of ["rows", "names", "labels", "cursor"]) this[name] = add(this.box, "div", "sv-" + name);
      const side = add(body, "div", "sv-side");
      this.space = add(side, "div", "sv-space");
      this.plane = add(this.space, "div", "sv-plane");
      this.dot = add(this.space, "div", "sv-dot");
      this.values = add(side, "dl", "sv-values");
      this.notes = add(element, "p", "sv-notes");
      this.cursor.style.bottom = MARGIN.b + "px";
      this.box.onpointermove = (event) => this.pointAtTime(event);
      this.space.onpointermove = (event) => this.pointAtSample(event);
      new ResizeObserver(() => this.size !== this.measured() && requestAnimationFrame(() => this.draw())).observe(this.box);
    }

    get range() { return this.zoom ?? this.whole; }
    get width() { return this.box.clientWidth - MARGIN.l - MARGIN.r; }
    measured() { return `${this.box.clientWidth} ${this.box.clientHeight}`; }
    pixel(t) { return MARGIN.l + ((t - this.range[0]) / (this.range[1] - this.range[0])) * this.width; }

    show(shot, { before = null, hold = false, compact = false, onCursor = null } = {}) {
      Object.assign(this, { shot, before, onCursor });
      this.element.classList.toggle("sv-compact", compact);
      if (!this.menu) this.title.textContent = shot.title;
      this.notes.textContent = [HELP, ...shot.notes].join(" ");
      this.samples = trajectory(shot, shot.span);
      this.read = this.samples.path;
      this.readBefore = before && trajectory(before, before.span).path;
      if (hold && this.whole) this.grow();
      else this.fit();
    }

    /** Make the time axis long enough for every linked shot. */
    grow() {
      const shown = this.group.filter((viewer) => viewer.shot);
      const whole = union(...shown.flatMap((viewer) => [viewer.whole, viewer.shot.span, viewer.before?.span]));
      for (const viewer of shown) {
        const changed = viewer === this || String(viewer.whole) !== String(whole);
        viewer.whole = whole;
        if (changed) viewer.draw();
      }
    }

    fit() {
      for (const viewer of this.group) Object.assign(viewer, { zoom: null, whole: null, ranges: {}, reach: 0 });
      this.grow();
    }

    /** The rows are scaled to what the new stretch of time holds. */
    zoomTo(range) {
      const [from, to] = this.whole, length = range && Math.max(range[1] - range[0], 0.002);
      const start = range && Math.min(Math.max(range[0], from), to - length);
      const zoom = range && length < to - from ? [start, start + length] : null;
      for (const viewer of this.group) Object.assign(viewer, { zoom, ranges: {} }).draw();
    }

    move(scale, shift) {
      const [from, to] = this.range, length = to - from;
      const middle = (from + to) / 2 + shift * length;
      this.zoomTo([middle - (scale * length) / 2, middle + (scale * length) / 2]);
    }

    draw() {
      this.size = this.measured();
      if (!this.shot || this.width < 20) return; // It is hidden, and is drawn once it has a size.
      this.drawRows();
      this.drawPlane();
      this.drawLabels();
      this.readOut();
    }

    drawRows() {
      const { shot, before, range } = this, height = this.box.clientHeight, inner = height - MARGIN.t - MARGIN.b;
      const rows = rowsOf(shot, range), earlier = before ? rowsOf(before, range) : [];
      this.markLines = Math.max(0, ...shot.marks.map((mark) => mark.row + 1));
      const head = (this.markLines + 1) * LINE + 4, gap = height < 500 ? 8 : 10;
      const unit = (inner - head - gap * (rows.length - 1)) / rows.reduce((sum, row) => sum + row.height, 0);
      const data = [], layout = {
        width: this.box.clientWidth, height, margin: { ...MARGIN, autoexpand: false }, font: FONT,
        showlegend: false, hovermode: false, dragmode: "zoom", plot_bgcolor: "transparent",
        xaxis: {
          type: "linear", range: [...range], anchor: "free", position: 0, title: { text: shot.clock + ", ms", standoff: 4 },
          showgrid: false, zeroline: false, showline: true, linecolor: "#888", ticks: "outside", exponentformat: "none",
        },
      };
      this.names.replaceChildren();
      const tickvals = [], ticktext = [];
      let top = head;
      rows.forEach((row, n) => {
        const id = n ? n + 1 : "", pixels = row.height * unit, old = earlier.find(({ name }) => name === row.name);
        const held = union(this.ranges[row.name], extent(row, range), old && extent(old, range));
        const pad = (held[1] - held[0]) * 0.04, values = row.unit ? ticks(held, pixels) : [];
        this.ranges[row.name] = held;
        const low = held[0] - pad, high = held[1] + pad, edge = top;
        const place = (value) => edge + (pixels * (high - value)) / (high - low);
        layout["yaxis" + id] = { range: [low, high] }; // It states the row's scale, and is not drawn.
        tickvals.push(...values.map(place));
        ticktext.push(...values.map(brief));
        for (const line of old?.lines ?? []) if (!line.rule) data.push(trace(line, range, place, true));
        for (const line of row.lines) data.push({ ...trace(line, range, place, false), name: row.name });
        const name = add(this.names, "div", "", row.name);
        name.style.top = MARGIN.t + top + pixels / 2 + "px";
        for (const axis of row.lines.length === 3 ? [0, 1, 2] : []) {
          add(name, "span", "", "xyz"[axis]).style.borderBottom = `2px ${["solid", "dashed", "dotted"][axis]} ${AXES[axis]}`;
        }
        add(name, "small", "", row.unit);
        top += pixels + gap;
      });
      layout[DRAWN.replace("y", "yaxis")] = {
        type: "linear", range: [inner, 0], fixedrange: true, tickvals, ticktext, gridcolor: "#e4e4e4", zeroline: false,
      };
      data.push(...this.markTraces(inner));
      layout.shapes = shot.marks.map(({ span: [x0, x1], row }) => {
        const y = 1 - ((row + 0.5) * LINE) / inner;
        return { type: "line", xref: "x", yref: "paper", x0, x1, y0: y, y1: y, line: { color: INK, width: 1 } };
      });
      Plotly.react(this.rows, data, layout, CONFIG);
      if (this.listens) return;
      this.listens = true;
      const asked = (change) => "xaxis.range[0]" in change || "xaxis.range[1]" in change || "xaxis.range" in change;
      this.rows.on("plotly_relayout", (change) => asked(change) && setTimeout(() => this.zoomTo([...this.rows.layout.xaxis.range])));
      this.rows.on("plotly_doubleclick", () => setTimeout(() => this.zoomTo(null)));
    }

    /** The ends of the marks, and the guides that lead down from them. */
    markTraces(inner) {
      const tips = [], guides = [];
      for (const { span, row } of this.shot.marks) {
        const y = (row + 0.5) * LINE;
        for (const t of span) tips.push([t, y - 4], [t, y + 4], []), guides.push([t, y], [t, inner], []);
      }
      return [[guides, "#00000030"], [tips, INK]].map(([points, color]) => ({
        x: points.map(([x]) => x ?? null), y: points.map(([, y]) => y ?? null), yaxis: DRAWN,
        name: "marks", mode: "lines", hoverinfo: "skip", line: { color, width: 1 },
      }));
    }

    /** Marks are named in the middle of what shows of them. A pulse's label is cut short if it has no room. */
    drawLabels() {
      const [from, to] = this.range;
      this.labels.replaceChildren();
      const taken = {}, wide = (text) => 6.9 * text.length + 4;
      const place = (text, x, row) => {
        const half = wide(text) / 2, left = Math.min(Math.max(x - half, MARGIN.l - 50), MARGIN.l + this.width - 2 * half);
        if ((taken[row] ??= []).some(([start, stop]) => left < stop && left + 2 * half > start)) return false;
        taken[row].push([left, left + 2 * half]);
        const { style } = add(this.labels, "div", "", text);
        style.left = left + half + "px";
        return (style.top = MARGIN.t + (row + 0.5) * LINE + "px");
      };
      for (const { label, span, row } of this.shot.marks) {
        const start = this.pixel(Math.max(span[0], from)), stop = this.pixel(Math.min(span[1], to));
        if (stop <= start) continue;
        const next = this.shot.marks.find((mark) => mark.row === row && mark.span[0] > span[0]);
        if (stop - start > wide(label) + 8) place(label, (start + stop) / 2, row);
        else if (next && this.pixel(next.span[0]) < stop + wide(label) && next.label === label) place(label.split(" ")[0], (start + stop) / 2, row);
        else place(label, stop + wide(label) / 2 + 2, row);
      }
      const pulses = this.shot.pulses.filter(({ start, stop }) => stop > from && start < to);
      const places = pulses.map(({ t }) => this.pixel(Math.min(Math.max(t, from), to)));
      pulses.forEach((pulse, n) => {
        const label = pulseLabel(pulse), short = pulseLabel({ ...pulse, role: pulse.role === "fat" ? "fat" : "" });
        const fits = (places[n + 1] ?? Infinity) - places[n] > wide(label) / 2 + 18;
        if (fits && place(label, places[n], this.markLines)) return;
        if (!place(short, places[n], this.markLines) && pulses.length < 6) place(short, places[n] + 12, this.markLines);
      });
    }

    drawPlane() {
      const { shot, read, readBefore } = this, { path, dots } = this.zoom ? trajectory(shot, this.zoom) : this.samples;
      for (const each of [read, readBefore ?? read]) {
        each.x.forEach((x, n) => (this.reach = Math.max(this.reach, 1.08 * Math.abs(x), 1.08 * Math.abs(each.y[n]))));
      }
      this.reach ||= 1;
      const line = ({ x, y }, color, width, name) => ({ x, y, name, mode: "lines", hoverinfo: "skip", line: { color, width } });
      const axis = (name) => ({
        range: [-this.reach, this.reach], fixedrange: true, title: { text: name + ", 1/m", standoff: 3 }, nticks: 5,
        showgrid: false, zerolinecolor: "#ddd", showline: true, mirror: true, linecolor: "#888",
      });
      const data = [
        line(readBefore ?? { x: [], y: [] }, FAINT, 1, "before"),
        line(this.zoom ? read : { x: [], y: [] }, "#c4dbea", 1, "all"),
        line(path, AXES[2], this.zoom ? 1.5 : 1, "shown"),
        { x: dots.x, y: dots.y, name: "samples", mode: "markers", hoverinfo: "skip", marker: { color: AXES[2], size: 3 } },
      ];
      const size = this.space.clientWidth, [xaxis, yaxis] = shot.plane.names.map(axis);
      const margin = { ...PLANE_MARGIN, autoexpand: false };
      // Most changes of a protocol leave its k-space as it is.
      const drawn = [size, shot.plane.names, ...data.flatMap(({ x, y }) => [x, y].map((k) => k.map((value) => Math.round((300 * value) / this.reach))))].join();
      if (this.drawnPlane === drawn + this.reach.toPrecision(3)) return;
      this.drawnPlane = drawn + this.reach.toPrecision(3);
      Plotly.react(this.plane, data, { width: size, height: size, margin, font: FONT, showlegend: false, xaxis, yaxis }, { staticPlot: true });
    }

    planePixel(x, y) {
      const side = this.space.clientWidth - PLANE_MARGIN.l - PLANE_MARGIN.r, scale = side / (2 * this.reach);
      return [PLANE_MARGIN.l + (this.reach + x) * scale, PLANE_MARGIN.t + (this.reach - y) * scale];
    }

    pointAtTime(event) {
      const share = (event.clientX - this.box.getBoundingClientRect().left - MARGIN.l) / this.width;
      if (share >= 0 && share <= 1) this.point(this.range[0] + share * (this.range[1] - this.range[0]));
    }

    pointAtSample(event) {
      const { left, top } = this.space.getBoundingClientRect(), { t, x, y } = this.read;
      const [x0, y0] = this.planePixel(0, 0), scale = this.planePixel(1, 0)[0] - x0;
      const kx = (event.clientX - left - x0) / scale, ky = (y0 + top - event.clientY) / scale;
      let nearest = null, least = 25 / scale;
      t.forEach((time, n) => {
        const distance = Math.hypot(x[n] - kx, y[n] - ky);
        if (time !== null && distance <= least) [nearest, least] = [time, distance];
      });
      if (nearest !== null) this.point(nearest);
    }

    point(time) {
      for (const viewer of this.group) Object.assign(viewer, { time }).readOut();
      this.onCursor?.(time);
    }

    /** The values at the cursor, which rests on the echo until the pointer moves it. */
    readOut() {
      if (!this.shot || !this.reach) return;
      const { shot, range } = this, t = this.time ?? shot.echo, inside = t >= shot.span[0] && t <= shot.span[1];
      this.cursor.hidden = t < range[0] || t > range[1];
      this.cursor.style.left = this.pixel(t) + "px";
      const point = inPlane(shot, t), [left, top] = this.planePixel(...point);
      this.dot.hidden = !inside || point.some((value) => Math.abs(value) > this.reach);
      Object.assign(this.dot.style, { left: left + "px", top: top + "px" });
      const pulse = shot.pulses.find(({ start, stop }) => t >= start && t <= stop);
      const read = shot.adc.find(([start, stop]) => t >= start && t < stop), k = kAt(shot, t);
      const signal = at(shot.signal, t);
      const vector = (curves) => curves.map((curve) => brief(Math.round(at(curve, t)))).join(", ");
      const entries = [
        ["time", `${fixed(t, 3)} ms`],
        ["RF", `${pulse ? pulseLabel(pulse) + ", " : ""}${fixed(at(shot.rf, t), 2)} µT`],
        ...shot.gradients.map((g, n) => ["G" + "xyz"[n], `${fixed(at(g, t), 2)} mT/m`]),
        ["ADC", read ? `sample ${Math.floor(((t - read[0]) / (read[1] - read[0])) * read[2]) + 1} of ${read[2]}` : "off"],
        ["k", `${k.map((value) => fixed(value, Math.hypot(...k) < 1000 ? 1 : 0)).join(", ")} /m`],
        ["b", `${fixed(at(shot.b, t), 1)} s/mm²`],
        shot.m1 && ["M1", vector(shot.m1)],
        shot.m2 && ["M2", vector(shot.m2)],
        shot.pns && ["PNS", `${fixed(at(shot.pns, t), 0)} %, limit ${fixed(shot.pns.limit, 0)} %`],
        ["signal", `${fixed(signal, signal < 10 ? 2 : 1)} % of M₀`],
      ];
      this.values.replaceChildren();
      for (const [name, text] of entries.filter(Boolean)) {
        add(this.values, "dt", "", name);
        add(this.values, "dd", "", inside || name === "time" ? text : "–").dataset.row = name;
      }
    }
  }

  const viewers = new WeakMap();
  const viewerOf = (element) => viewers.get(element) ?? viewers.set(element, new Viewer(element)).get(element);

  return {
    /**
     * Draw a shot in an element, or draw it anew. The options:
     *   before    another shot, drawn faintly behind
     *   hold      keep the zoom and all axes, which grow only if the shot would not fit
     *   compact   fit 480 px of height
     *   onCursor  called with the time in ms that the pointer is on
     */
    show: (element, shot, options) => viewerOf(element).show(shot, options),

    /** Fit all axes to what is shown, and undo the zoom. */
    fit: (element) => viewerOf(element).fit(),

    /** Give viewers one time axis, one zoom and one cursor. */
    link(...elements) {
      const group = [...new Set(elements.flatMap((element) => viewerOf(element).group))];
      for (const viewer of group) viewer.group = group;
      group[0]?.fit();
    },

    /** Start the viewers that `fragment` has put on the page. */
    start() {
      for (const data of document.querySelectorAll('.seqsim-viewer > script[type="application/json"]')) {
        const shots = JSON.parse(data.textContent), element = data.parentElement, viewer = viewerOf(element);
        const compact = element.closest(".sv-compact") !== null;
        if (shots.length > 1) {
          viewer.menu = add(viewer.title, "select");
          viewer.menu.setAttribute("aria-label", "Shot");
          for (const shot of shots) add(viewer.menu, "option", "", shot.title);
          viewer.menu.onchange = () => viewer.show(shots[viewer.menu.selectedIndex], { hold: true, compact });
        }
        viewer.show(shots[0], { compact });
      }
    },
  };
})();
