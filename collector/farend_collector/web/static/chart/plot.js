// A chart's description as SVG. Nothing here has any state.

import { element } from "../dom.js";
import { timeTicks } from "./axes.js";

// Each fits a square from −5 to 5, so that kinds of event differ by more than colour.
const SHAPES = [
  "M-4.5,0a4.5,4.5 0 1 0 9,0a4.5,4.5 0 1 0-9,0",
  "M-4-4h8v8h-8z",
  "M0-5L5,0L0,5L-5,0z",
  "M0-5L5,4H-5z",
  "M0,5L5-4H-5z",
  "M-1.7-5h3.4v3.3h3.3v3.4h-3.3v3.3h-3.4v-3.3h-3.3v-3.4h3.3z",
  "M5,0L-4,5V-5z",
  "M-5,0L4,5V-5z",
  "M-5-4h10L-5,4h10z",
];

/** The conversions between a chart's data and its pixels. */
export function frameOf({ range: [start, end], scale }, width, height, rem) {
  const longest = Math.max(3, ...scale.ticks.map((tick) => String(tick).length));
  const [left, right] = [(0.7 + 0.55 * longest) * rem, width - 0.4 * rem];
  const [top, bottom] = [1.2 * rem, height - 1.6 * rem];
  const along = (time) => Math.min(1, Math.max(0, (time - start) / (end - start)));
  return {
    ...{ left, right, top, bottom, rem },
    x: (time) => +(left + (right - left) * along(time)).toFixed(1),
    y: (value) =>
      +(bottom - ((bottom - top) * (value - scale.low)) / (scale.high - scale.low)).toFixed(1),
    time: (x) => start + (end - start) * Math.min(1, Math.max(0, (x - left) / (right - left))),
  };
}

export function plot({ range, scale, lines, marks, limits }, frame) {
  const { left, right, top, bottom, rem, x, y } = frame;
  const level = (kind, value) =>
    element(`line.${kind}`, { x1: left, x2: right, y1: y(value), y2: y(value) });
  const times = timeTicks(range, Math.max(2, (right - left) / (6 * rem)));
  return [
    scale.ticks.map((tick) => [
      level("grid", tick),
      element("text.value", { x: left - 0.5 * rem, y: y(tick) }, String(tick).replace("-", "−")),
    ]),
    times.map(([time, label]) => [
      element("line.grid", { x1: x(time), x2: x(time), y1: top, y2: bottom }),
      x(time) < right - 1.8 * rem && element("text.time", { x: x(time), y: bottom + 1.2 * rem }, label),
    ]),
    limits.map((value) => level("limit", value)),
    marks.map((mark) => marked(mark, frame)),
    lines.toReversed().map((line) => stepped(line, frame)),
  ];
}

/** What stands for a line or a mark in a legend. */
export function swatch({ colour, dash, shape }) {
  const drawn =
    shape === undefined
      ? element("path.line", { d: "M-9,0H9", "stroke-dasharray": dash })
      : element("path.mark", { d: SHAPES[shape % SHAPES.length] });
  const attributes = { viewBox: "-9 -6 18 12", style: `color: ${colour}`, "aria-hidden": "true" };
  return element("svg.swatch", attributes, drawn);
}

function stepped({ name, colour, dash, filled, steps }, { x, y, bottom }) {
  const stretches = [];
  steps.forEach((step, place) => {
    const [from, level] = [x(step.start), y(step.value)];
    if (step.follows && place > 0) stretches.at(-1).path += `H${from}V${level}`;
    else stretches.push({ from, path: `M${from},${level}` });
    // At least a pixel long, so that one second between two gaps shows in a week.
    stretches.at(-1).to = Math.max(x(step.end), stretches.at(-1).from + 1);
  });
  const outline = stretches.map(({ path, to }) => `${path}H${to}`);
  const areas = stretches.map(({ from }, place) => `${outline[place]}V${bottom}H${from}z`);
  return element(
    "g.series",
    { style: `color: ${colour}`, "data-name": name },
    filled && element("path.area", { d: areas.join("") }),
    element("path.line", { d: outline.join(""), "stroke-dasharray": dash }),
  );
}

function marked({ colour, shape, spans }, { x, top, bottom, rem }) {
  const band = ({ start, end }) =>
    `M${x(start)},${top}H${Math.max(x(end), x(start) + 1)}V${bottom}H${x(start)}z`;
  const places = new Set(spans.map(({ start }) => Math.round(x(start) / 3) * 3));
  const sign = (place) =>
    element("path.mark", {
      d: SHAPES[shape % SHAPES.length],
      transform: `translate(${place} ${top / 2}) scale(${rem / 16})`,
    });
  const bands = element("path.band", { d: spans.map(band).join("") });
  return element("g", { style: `color: ${colour}` }, bands, [...places].map(sign));
}
