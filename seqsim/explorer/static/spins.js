// The spins at one time: where each is and how it points, and all of them from one origin with their sum.
// `panels.spins` makes their course.
class SpinsView {
  static PLAY_MS = 8000;

  /** `onPlay` is told each time in ms that playing reaches. */
  constructor(canvas, button, caption, onPlay) {
    Object.assign(this, { canvas, button, caption, onPlay, course: null, time: Infinity, began: null });
    button.onclick = () => (this.began === null ? this.play() : this.stop());
    new ResizeObserver(() => this.draw()).observe(canvas);
  }

  show(course) {
    const sizes = course.places.flat(2).map(Math.abs).sort((a, b) => a - b);
    Object.assign(this, { course, reach: 1.1 * sizes[Math.floor(0.99 * sizes.length)] || 1 });
    this.draw();
  }

  pointAt(time) {
    if (this.began !== null) return;
    this.time = time;
    this.draw();
  }

  play() {
    if (!this.course) return;
    const began = (this.began = performance.now());
    this.button.textContent = "Stop";
    const step = () => {
      if (this.began !== began) return;
      const share = Math.min((performance.now() - began) / SpinsView.PLAY_MS, 1), { times } = this.course;
      this.time = times[0] + share * (times.at(-1) - times[0]);
      this.draw();
      this.onPlay(this.time);
      if (share < 1) requestAnimationFrame(step);
      else this.stop();
    };
    step();
  }

  stop() {
    this.began = null;
    this.button.textContent = "Play";
  }

  draw() {
    if (!this.course) return;
    const { canvas, course, reach } = this, { clientWidth: width, clientHeight: height } = canvas;
    const later = course.times.findIndex((time) => time >= this.time), last = course.times.length - 1;
    const frame = later < 0 ? last : later;
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const pen = canvas.getContext("2d"), radius = width / 4 - 2, [left, right] = [width / 4, (3 * width) / 4];
    const middle = radius + 2, sum = course.mean[frame];
    pen.scale(devicePixelRatio, devicePixelRatio);
    const stroke = (colour, thickness, path) => {
      Object.assign(pen, { strokeStyle: colour, lineWidth: thickness, lineCap: "round" }).beginPath();
      path();
      pen.stroke();
    };
    const arrow = (x, y, [mx, my], length) => () => (pen.moveTo(x, y), pen.lineTo(x + mx * length, y - my * length));
    stroke("#999", 1, () => pen.rect(left - radius, 2, 2 * radius, 2 * radius));
    stroke("#999", 1, () => pen.arc(right, middle, radius, 0, 2 * Math.PI));
    course.m[frame].forEach((m, spin) => {
      const [along, across] = course.places[frame][spin].map((place) => (place / reach) * radius);
      // A spin keeps the colour of where it started, so that one sees the spins mix.
      const colour = course.places[0][spin][0] < 0 ? "#0072B2" : "#009E73";
      stroke(colour + "70", 1, arrow(right, middle, m, radius));
      if (Math.max(Math.abs(along), Math.abs(across)) > radius) return;
      stroke(colour, 3, arrow(left + along, middle - across, [0, 0.01], 1));
      stroke(colour, 1, arrow(left + along, middle - across, m, radius / 7));
    });
    stroke("#D55E00", 4, arrow(right, middle, sum, radius));
    Object.assign(pen, { font: `${Math.round(height / 11.5)}px system-ui, sans-serif`, textAlign: "center" });
    pen.fillText(`${Math.round(2 * reach)} µm along G`, left, height - 4);
    pen.fillText("phases and sum", right, height - 4);
    const when = frame === last ? "the echo" : `${course.times[frame].toFixed(1).replace("-", "−")} ms`;
    this.caption.textContent =
      `Spins at ${when}\nSum ${(100 * Math.hypot(...sum)).toFixed(0)} %\nD ${course.diffusivity} µm²/ms\nNo relaxation`;
  }
}
