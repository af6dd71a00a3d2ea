// The explorer's page. The address holds the settings, `session.py` answers for them, and this draws the answers.
(async () => {
  "use strict";

  const REST_MS = 250; // the controls rest for this long before the exact search starts
  const PINNED = "before.";
  const FREE = "free";
  const PANELS = ["spins", "limit", "image", "downloads", "te_curve"]; // in the order in which they are filled
  const byId = (id) => document.getElementById(id);
  const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
  const page = String(Math.random()), viewer = byId("viewer");
  const opening = await (await fetch("opening")).json();

  let settings = {}; // the protocol's name, and the texts of the controls that have moved
  let pinned = null; // the same, for "before"
  let now = null, before = null; // the answers for those
  let pinFault = "";
  let turn = 0, rested = -1; // how often the settings have changed, and the last turn with an exact shot
  let following = false, filling = false;
  let room = null; // what the axes have room for

  async function ask(question, about = settings) {
    const body = JSON.stringify({ settings: about, page, turn });
    try {
      const response = await fetch(question, { method: "POST", headers: { "Content-Type": "application/json" }, body });
      return response.ok ? await response.json() : { refusal: `The server refused the settings: ${response.statusText}.` };
    } catch {
      return { refusal: "There is no answer from `seqsim explore`. Look at the terminal in which it was started." };
    }
  }

  function add(parent, tag, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  // The address

  function readAddress(text) {
    const pairs = [...new URLSearchParams(text.replace(/^[^#]*#/, ""))];
    const old = pairs.filter(([key]) => key.startsWith(PINNED)).map(([key, value]) => [key.slice(PINNED.length), value]);
    const start = { protocol: opening.protocol };
    settings = { ...start, ...Object.fromEntries(pairs.filter(([key]) => !key.startsWith(PINNED))) };
    pinned = old.length ? { ...start, ...Object.fromEntries(old) } : null;
    before = room = null;
    pinFault = "";
    changed();
  }

  function writeAddress() {
    const old = Object.entries(pinned ?? {}).map(([key, value]) => [PINNED + key, value]);
    history.replaceState(null, "", "#" + new URLSearchParams([...Object.entries(settings), ...old]));
  }

  // The controls

  const rows = {}, groups = {};
  const WIDGETS = {
    menu(row, { options }, move) {
      const menu = add(row, "select", { onchange: () => move(menu.value) });
      for (const [value, textContent] of options) add(menu, "option", { value, textContent });
      return (value) => (menu.value = value);
    },
    slider(row, control, move) {
      const slider = add(row, "input", { type: "range", min: 0 }), label = add(row, "output");
      const size = (text) => (text === FREE ? Infinity : Number(text)), name = (text) => (text === FREE ? "none" : text);
      let steps = control.steps;
      slider.oninput = () => {
        label.value = name(steps[slider.value]);
        move(steps[slider.value]);
      };
      return (value) => {
        steps = [...new Set([...steps, value])].sort((a, b) => size(a) - size(b));
        Object.assign(slider, { max: steps.length - 1, value: steps.indexOf(value) });
        slider.setAttribute("aria-valuetext", (label.value = name(value)));
      };
    },
    time(row, _, move) {
      const field = add(row, "input", { type: "number", min: 0, step: "any", onchange: () => move(field.value || FREE) });
      let shown = null;
      return (value) => {
        if (value !== shown || document.activeElement !== field) field.value = value === FREE ? "" : value;
        shown = value;
      };
    },
    tick(row, _, move) {
      const box = add(row, "input", { type: "checkbox", onchange: () => move(box.checked ? "kept" : FREE) });
      return (value) => (box.checked = value !== FREE);
    },
  };

  for (const [key, control] of Object.entries(opening.controls)) {
    const row = Object.assign(document.createElement("label"), { className: `control ${control.widget} ${key}`, hidden: true });
    if (control.group === "Image") byId("image").firstElementChild.after(row);
    else {
      groups[control.group] ??= add(add(byId("controls"), "fieldset"), "legend", { textContent: control.group }).parentNode;
      groups[control.group].append(row);
    }
    add(row, "span", { textContent: control.label });
    const move = (value) => {
      settings = { ...settings, [key]: value };
      for (const other of control.resets) delete settings[other];
      changed();
    };
    rows[key] = { row, set: WIDGETS[control.widget](row, control, move) };
  }
  for (const name of opening.protocols) add(byId("protocol"), "option", { textContent: name });

  function showControls(values) {
    for (const [key, { row, set }] of Object.entries(rows)) {
      row.hidden = !(key in values);
      row.classList.toggle("moved", key in settings);
      if (key in values) set(values[key]);
    }
    for (const group of Object.values(groups)) group.hidden = !group.querySelector(".control:not([hidden])");
  }

  // The shot

  function needsOf({ shot, values }) {
    return { end: shot.span[1], b: Math.max(...shot.b.v), gradient: Number(values.gradient) };
  }

  /** The viewer's axes grow to hold whatever it is shown, so it is first shown a larger shot. */
  function makeRoom(answer) {
    const { shot } = answer, needs = needsOf(answer);
    if (room && Object.keys(needs).every((name) => needs[name] <= room[name])) return;
    const hold = room !== null, larger = { ...needs, end: needs.end + shot.echo + 1, b: 3.2 * needs.b };
    room = Object.fromEntries(Object.entries(needs).map(([name, need]) => [name, room?.[name] >= need ? room[name] : larger[name]]));
    const reaching = (low, high) => ({ t: shot.span, v: [low, high] }), scale = (room.b / needs.b) ** 0.5;
    const roomy = {
      ...shot, span: [shot.span[0], room.end], adc: [], b: reaching(0, room.b),
      gradients: shot.gradients.map(() => reaching(-room.gradient, room.gradient)),
      k: { ...shot.k, v: shot.k.v.map((axis) => axis.map((k) => k * scale)) },
    };
    seqsimViewer.show(viewer, shot, { before: roomy, hold, compact: true });
  }

  function showFacts() {
    const minus = (text) => text.replace("-", "−");
    byId("facts").replaceChildren();
    now.facts.forEach(({ name, value, unit, decimals, detail }, n) => {
      if (value === null) return;
      const fact = add(byId("facts"), "div"), old = before?.facts[n].value ?? null;
      fact.dataset.name = name;
      add(fact, "dt", { textContent: name });
      add(add(fact, "dd", { className: "value", textContent: value.toFixed(decimals) + " " }), "small", { textContent: unit });
      if (old !== null) {
        const change = Number((value - old).toFixed(decimals)), sign = change > 0 ? "+" : "";
        const textContent = change ? minus(`${sign}${change.toFixed(decimals)} ${unit}`) : "as before";
        add(fact, "dd", { className: "change", textContent, title: `Before: ${old.toFixed(decimals)} ${unit}` });
      }
      if (detail) add(add(byId("facts"), "div"), "dd", { className: "note", innerText: detail.replaceAll(" × ", "\n× ") });
    });
  }

  function draw() {
    byId("unpin").hidden = !pinned;
    if (!now) return;
    showFacts();
    makeRoom(now);
    seqsimViewer.show(viewer, now.shot, { before: before?.shot, hold: true, compact: true, onCursor: (t) => spins.pointAt(t) });
    if (now.matrices) byId("matrices").innerHTML = now.matrices;
  }

  function say(id, ...texts) {
    const textContent = texts.filter(Boolean).join(" ");
    Object.assign(byId(id), { textContent, hidden: !textContent });
  }

  /** An answer to older settings is still drawn while a slider moves, but it leaves the controls alone. */
  function take(answer, latest) {
    if (answer.outdated) return;
    if (latest && answer.values) showControls(answer.values);
    document.body.classList.toggle("stale", !answer.shot);
    document.body.classList.toggle("provisional", Boolean(answer.provisional));
    say("refusal", answer.refusal && `This cannot be played. ${answer.refusal}`, answer.caution, pinFault);
    say("notes", ...(answer.notes ?? []));
    if (answer.shot) (now = answer), draw();
    if (answer.provisional) busy(answer.shot ? "Provisional; refining …" : "Solving …");
  }

  function busy(text) {
    const first = now ? "" : " The first start on a computer compiles, for about a minute.";
    byId("status").textContent = text && text + first;
    document.body.classList.toggle("settled", !text);
  }

  function changed() {
    turn += 1;
    byId("protocol").value = settings.protocol;
    document.body.classList.remove("settled");
    for (const name of PANELS) byId(name).classList.remove("current", "working");
    follow();
  }

  /** One quick question at a time, always about the newest settings. */
  async function follow() {
    if (following) return;
    following = true;
    let asked, answer;
    do {
      asked = turn;
      answer = await ask("quick");
      take(answer, asked === turn);
    } while (asked !== turn);
    following = false;
    writeAddress();
    settle(asked, answer);
  }

  async function settle(asked, answer) {
    if (answer.provisional) {
      await pause(now ? REST_MS : 0);
      if (asked !== turn) return;
      answer = await ask("shot");
      if (asked !== turn) return;
      take(answer, true);
    }
    if (pinned && !before && !pinFault) {
      const about = pinned;
      busy("Solving the pinned shot …");
      const old = await ask("shot", about);
      if (asked !== turn) return;
      if (about === pinned && old.shot) before = old;
      if (old.refusal) pinFault = `The pinned settings cannot be played. ${old.refusal}`;
      take(answer, true);
    }
    busy("");
    if (answer.shot) (rested = asked), fill();
  }

  // The slow parts, once their share of the page is in sight

  const inSight = new Set();
  const sight = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) inSight[isIntersecting ? "add" : "delete"](target.id);
    fill();
  });
  for (const id of ["below", "later"]) sight.observe(byId(id));
  const spins = new SpinsView(byId("spins").firstElementChild, byId("play"), byId("moment"), moveCursor);

  /** As if the pointer were on this time. */
  function moveCursor(time) {
    const plot = viewer.querySelector(".sv-rows"), { margin, width, xaxis: { range: [from, to] } } = plot.layout;
    const x = margin.l + ((time - from) / (to - from)) * (width - margin.l - margin.r);
    plot.dispatchEvent(new PointerEvent("pointermove", { bubbles: true, clientX: plot.getBoundingClientRect().left + x }));
  }

  async function fill() {
    if (filling) return;
    filling = true;
    const seen = (name) => inSight.has(byId(name).closest("#below, #later").id);
    const waiting = () => PANELS.filter((name) => seen(name) && !byId(name).classList.contains("current"));
    while (rested === turn && waiting().length) {
      for (const name of waiting()) byId(name).classList.add("working");
      const name = waiting()[0], panel = byId(name), asked = turn, answer = await ask(name);
      if (asked !== turn) continue;
      const body = name === "spins" ? byId("moment") : panel.lastElementChild;
      if (answer.refusal) {
        body.replaceChildren();
        add(body, "p", { className: "refusal", textContent: `Not with these settings. ${answer.refusal}` });
      } else if (name === "spins") spins.show(answer);
      else body.innerHTML = answer.html;
      panel.classList.remove("working");
      panel.classList.add("current");
    }
    filling = false;
  }

  byId("downloads").onclick = async (event) => {
    const { target } = event;
    if (!byId("downloads").classList.contains("current")) return event.preventDefault();
    if (target.id !== "sequence") return;
    target.disabled = true;
    const { text, refusal } = await ask("sequence");
    target.disabled = false;
    if (!text) return say("refusal", refusal);
    const link = Object.assign(document.createElement("a"), { download: "sequence.seq", href: URL.createObjectURL(new Blob([text])) });
    link.click();
  };

  // The buttons

  byId("pin").onclick = () => {
    [pinned, before, pinFault] = [settings, rested === turn ? now : null, ""];
    if (before) writeAddress(), draw();
    else changed();
  };
  byId("unpin").onclick = () => {
    if (pinFault) changed();
    [pinned, before, pinFault] = [null, null, ""];
    writeAddress();
    draw();
  };
  byId("fit").onclick = () => {
    if (!now) return;
    seqsimViewer.fit(viewer);
    room = needsOf(now);
  };
  byId("restart").onclick = () => start(opening.protocols.includes(settings.protocol) ? settings.protocol : opening.protocol);
  byId("protocol").onchange = ({ target }) => start(target.value);
  byId("link").onchange = ({ target }) => {
    if (target.value.includes("#")) readAddress(target.value.trim());
    else say("refusal", "That link holds no settings. They follow a # in the explorer's address.");
    target.value = "";
  };
  addEventListener("hashchange", () => readAddress(location.hash));

  function start(protocol) {
    [settings, room] = [{ protocol }, null];
    changed();
  }

  busy("Solving …");
  readAddress(location.hash);
})();
