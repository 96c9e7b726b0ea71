// Paints one frame of the diagram. On a canvas, as thousands of SVG nodes could not be redrawn several times a second.

import { colourOf, freshContext } from "./dom.js";
import { ROOM_FOR_NAMES_PX, ROOM_FOR_SYMBOLS_PX, ROOM_FOR_VALUES_PX, along } from "./figure.js";

const HEAVY_PERCENT = 80;
const NAME_LETTERS = 14;
const PHONE_PX = 500; // there names would cover the grid, and a tap tells them
const NORMAL_BAND = 0.5; // the share of the way to a voltage limit that counts as normal
const COLOURS = [
  "card",
  "ink",
  "quiet",
  "accent",
  "good",
  "warning",
  "bad",
  "blamed",
  "normal",
  "wire",
  "low",
  "high",
  "unknown",
];
const HEALTH = { silent: "bad", unsynchronised: "warning" };

export class Painter {
  #labels = [];

  constructor({ canvas, model, figure, selected }) {
    Object.assign(this, { model, figure, selected, side: model.side(), pen: freshContext(canvas) });
    this.colours = Object.fromEntries(COLOURS.map((name) => [name, colourOf(name)]));
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    this.inView = ({ x, y }) => x > -20 && y > -20 && x < width + 20 && y < height + 20;
    this.width = width;
    this.hasNames = figure.room >= ROOM_FOR_NAMES_PX;
    this.hasSymbols = figure.room >= ROOM_FOR_SYMBOLS_PX;
    this.hasValues = figure.room >= ROOM_FOR_VALUES_PX;
  }

  paint() {
    const { model, figure, pen } = this;
    const blamed = model.showsTruth ? [] : (model.estimate?.suspects ?? []).map((name) => model.subjectOf(name));
    for (const subject of new Set(blamed.filter(Boolean))) this.#halo(subject, "blamed");
    if (this.selected) this.#halo(this.selected, "accent");
    pen.globalAlpha = !model.showsTruth && model.estimate?.is_failing ? 0.45 : 1; // old values are on show
    this.#lines();
    for (const bus of figure.buses.filter(this.inView)) this.#bus(bus);
    for (const symbol of figure.symbols.filter(this.inView)) this.#symbol(symbol);
    this.#writeLabels();
    pen.globalAlpha = 1;
  }

  #halo(subject, colour) {
    const pen = Object.assign(this.pen, { globalAlpha: 0.28, lineCap: "round", strokeStyle: this.colours[colour] });
    for (const shape of this.figure.shapesOf(subject)) {
      const { from = shape, to = { x: shape.x + 0.01, y: shape.y } } = shape;
      pen.lineWidth = shape.from ? 14 : 2 * this.figure.radius + 14;
      pen.beginPath();
      pen.moveTo(from.x, from.y);
      pen.lineTo(to.x, to.y);
      pen.stroke();
    }
    Object.assign(pen, { globalAlpha: 1, lineCap: "butt" });
  }

  #lookOf({ subject }) {
    const { side } = this;
    const loading = side.value("loading_percent", subject.branch);
    if (side.isOpen(subject) || subject.switches.some(side.isOpen)) return "open";
    if (loading > this.model.layout.limits.loading_percent) return "bad";
    if (loading > HEAVY_PERCENT) return "warning";
    const isSwitch = subject.id.startsWith("switch/"); // which has no flow of its own
    return Number.isNaN(side.value("p_mw", subject.branch)) && !isSwitch ? "unknown" : "wire";
  }

  /** One path for each look, with the alarming ones on top. */
  #lines() {
    const { pen, figure } = this;
    const looks = { unknown: [], wire: [], open: [], warning: [], bad: [] };
    for (const line of figure.lines) looks[this.#lookOf(line)].push(line);
    for (const [look, lines] of Object.entries(looks)) {
      pen.strokeStyle = this.colours[look === "open" ? "ink" : look];
      pen.lineWidth = (this.hasNames ? 1.6 : 0.8) + ({ warning: 1, bad: 2 }[look] ?? 0);
      pen.setLineDash(look === "open" ? [4, 4] : []);
      pen.beginPath();
      for (const { from, to } of lines) {
        pen.moveTo(from.x, from.y);
        pen.lineTo(to.x, to.y);
      }
      pen.stroke();
      pen.setLineDash([]);
      const hasDetails = look === "wire" || look === "unknown" ? this.hasSymbols : this.hasNames;
      const detailed = lines.filter((line) => hasDetails && line.length > ROOM_FOR_NAMES_PX);
      for (const line of detailed) if (this.inView(line.from) || this.inView(line.to)) this.#lineDetails(line, look);
    }
  }

  #lineDetails(line, look) {
    const { side } = this;
    const { subject, length, rows } = line;
    const colour = look === "open" ? "ink" : look;
    const [loading, power] = ["loading_percent", "p_mw"].map((quantity) => side.value(quantity, subject.branch));
    const inset = Math.min(34 / length, 0.33);
    rows.forEach((row, end) => {
      const isOpen = side.isOpen(subject) || subject.switches.some((one) => one.buses[0] === row && side.isOpen(one));
      if (isOpen) this.#shape("square", along(line, end ? 1 - inset : inset), 3.5, "card", "ink", line.angle);
    });
    if (subject.id.startsWith("trafo")) {
      for (const shift of [-2.6, 2.6])
        this.#shape("circle", along(line, 0.5 + shift / length), 4.2, shift < 0 && "card", colour);
    } else if (subject.id.startsWith("switch/")) {
      if (look !== "open") this.#shape("square", along(line, 0.5), 3, colour, null, line.angle);
    } else if (look !== "open" && Math.abs(power) > 0) {
      this.#shape("triangle", along(line, 0.5), 4.2, colour, null, line.angle + (power > 0 ? 0.5 : -0.5) * Math.PI);
    }
    const isAlarming = look === "bad" || look === "warning";
    if (look === "open" || !(isAlarming || this.hasValues)) return;
    const text = Number.isFinite(loading)
      ? `${loading.toFixed(0)} %`
      : Number.isFinite(power) && `${+Math.abs(power).toPrecision(2)} MW`;
    const { x, y } = along(line, 0.5);
    const place = Math.abs(Math.cos(line.angle)) > 0.85 ? { x: x - 12, y: y - 11 } : { x: x + 8, y };
    if (text) this.#labels.push({ text, ...place, colour: isAlarming ? look : "quiet", rank: isAlarming ? 0 : 3 });
  }

  #bus(bus) {
    const [low, high] = this.model.layout.limits.vm_pu;
    const size = this.side.value("vm_pu", bus.subject.row);
    const deviation = (2 * size - low - high) / (high - low); // 1 at the upper limit
    const look = Number.isNaN(size)
      ? "unknown"
      : Math.abs(deviation) < NORMAL_BAND
        ? "normal"
        : deviation < 0
          ? "low"
          : "high";
    const isBeyond = Math.abs(deviation) > 1;
    const { radius } = this.figure;
    if (size === 0) this.#shape("circle", bus, Math.max(radius, 2.5), "card", "ink");
    else if (isBeyond) this.#shape("circle", bus, radius + 3, "card", "bad");
    if (size !== 0) this.#shape("circle", bus, radius, look);
    if (!this.hasNames) return;
    const { id, name } = bus.subject;
    const index = id.slice("bus/".length); // by which the log calls it
    const letters = /\p{L}/u.test(name) && name !== index && this.hasValues && this.width > PHONE_PX ? [...name] : [];
    const shown = letters.length > NAME_LETTERS ? [...letters.slice(0, NAME_LETTERS - 1), "…"] : letters;
    const text = `${index} ${shown.join("")}`.trim();
    this.#labels.push({ text, x: bus.x + radius + 3, y: bus.y - 7, colour: "ink", rank: 1 });
    if (size > 0 && (this.hasValues || isBeyond)) {
      const colour = isBeyond ? "bad" : look === "normal" ? "quiet" : look;
      this.#labels.push({ text: size.toFixed(3), x: bus.x + radius + 3, y: bus.y + 6, colour, rank: isBeyond ? 0 : 2 });
    }
  }

  /** Without room, only the devices that are unwell are drawn. */
  #symbol(symbol) {
    const { id, sort } = symbol.subject;
    const health = HEALTH[this.model.scene?.unwell[id]];
    if (sort === "device" && (health || this.hasSymbols)) {
      const isPmu = id.startsWith("pmu/");
      this.#shape(
        isPmu ? "triangle" : "square",
        symbol,
        (isPmu ? 4.2 : 2.8) + (health && this.hasNames ? 1.2 : 0),
        health ?? "good",
      );
    } else if (sort !== "device" && this.hasSymbols) {
      const colour = this.side.isOpen(symbol.subject) ? "bad" : "quiet";
      this.#shape("circle", symbol, 6, "card", colour);
      Object.assign(this.pen, { fillStyle: this.colours[colour], textAlign: "center" }).fillText(
        "~",
        symbol.x,
        symbol.y,
      );
    }
  }

  #shape(form, { x, y }, size, fill, outline = null, turn = 0) {
    const { pen, colours } = this;
    const corners = { triangle: 3, square: 4 }[form];
    pen.beginPath();
    if (!corners) pen.arc(x, y, size, 0, 2 * Math.PI);
    for (let corner = 0; corner < corners; corner++) {
      const angle = turn + (2 * Math.PI * (corner + 0.5)) / corners + Math.PI / 2;
      const reach = form === "square" ? size * Math.SQRT2 : size;
      pen.lineTo(x + reach * Math.cos(angle), y + reach * Math.sin(angle));
    }
    pen.closePath();
    if (fill) Object.assign(pen, { fillStyle: colours[fill] }).fill();
    if (outline) Object.assign(pen, { strokeStyle: colours[outline], lineWidth: 1.4 }).stroke();
  }

  /** The most important first. One that would cover another is left out. */
  #writeLabels() {
    const pen = Object.assign(this.pen, { textAlign: "left", strokeStyle: this.colours.card, lineWidth: 3 });
    const written = [];
    for (const { text, x: wanted, y, colour, rank } of this.#labels.sort((one, other) => one.rank - other.rank)) {
      pen.font = `${rank < 2 ? 600 : 400} ${rank < 2 ? 11 : 10}px system-ui, sans-serif`;
      const { width } = pen.measureText(text);
      const x = wanted < this.width ? Math.min(wanted, this.width - width) : wanted;
      const right = x + width;
      if (written.some((other) => x < other.right && other.x < right && Math.abs(y - other.y) < 11)) continue;
      written.push({ x, right, y });
      pen.strokeText(text, x, y);
      Object.assign(pen, { fillStyle: this.colours[colour] }).fillText(text, x, y);
    }
  }
}
