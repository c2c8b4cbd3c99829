// A chart of figures over time, with a legend, a read-out under the pointer, and zoom by dragging.

import { element, update } from "../dom.js";
import { scaleFor } from "./axes.js";
import { frameOf, plot, swatch } from "./plot.js";

const LEAST_DRAG_PX = 8;
const REACH_PX = 5;

/**
 * Make `node` a chart, and return `draw(description)`. Times are milliseconds of UTC.
 *
 *     range   [start, end]
 *     lines   [{name, colour, dash?, filled?, steps: [{start, end, value, text, follows}]}]
 *             A step that does not follow the one before it leaves a gap.
 *     marks?  [{name, colour, shape, spans: [{start, end, text}]}], where shape is any whole number
 *     limits? values to rule a dashed line at
 *     scale?  {low, high, ticks}; by default it fits the lines and the limits
 *     empty?  what to say if no line has a step
 *
 * A drag calls `onZoom(from, to)` and a click `onPick(at)`, with times in ISO 8601.
 */
export function timeChart(node, signal, { onZoom, onPick }) {
  const legend = element("div.legend");
  const drawing = element("svg", { role: "img" });
  const [cursor, readout, note] = ["div.cursor", "div.readout", "p.none"].map((each) => element(each));
  const area = element("div.plot", {}, drawing, note, cursor, readout);
  node.replaceChildren(legend, area);
  const hidden = new Set();
  let [given, shown, frame, pointerX, dragFromX] = [null, null, null, null, null];

  function redraw() {
    if (!given || !area.clientWidth) return;
    const { lines, marks = [], limits = [], empty = "" } = given;
    const visible = (each) => !hidden.has(each.name);
    const values = () => lines.filter(visible).flatMap(({ steps }) => steps.map((s) => s.value));
    const scale = given.scale ?? scaleFor([...values(), ...limits]);
    shown = { ...given, scale, limits, lines: lines.filter(visible), marks: marks.filter(visible) };
    update(legend, [...lines, ...marks].map(key));
    const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
    frame = frameOf(shown, area.clientWidth, area.clientHeight, rem);
    drawing.ariaLabel = `A chart of ${lines.map(({ name }) => name).join(", ")}`;
    update(drawing, plot(shown, frame));
    update(note, lines.every(({ steps }) => !steps.length) && empty);
    point();
  }

  function key(series) {
    const onclick = () => {
      if (!hidden.delete(series.name)) hidden.add(series.name);
      redraw();
    };
    const pressed = String(!hidden.has(series.name));
    const attributes = { onclick, "data-key": series.name, "aria-pressed": pressed };
    return element("button", attributes, swatch(series), series.name);
  }

  function point() {
    cursor.hidden = readout.hidden = pointerX === null || !frame;
    if (cursor.hidden) return;
    const x = frame.x(frame.time(pointerX));
    const from = dragFromX === null ? x : frame.x(frame.time(dragFromX));
    const inset = `${frame.top}px auto auto ${Math.min(x, from)}px`;
    const [width, height] = [`${Math.abs(x - from)}px`, `${frame.bottom - frame.top}px`];
    Object.assign(cursor.style, { inset, width, height });
    update(readout, readings(shown, frame, x));
    const beside = x > area.clientWidth / 2 ? x - readout.offsetWidth - 12 : x + 12;
    readout.style.left = `${Math.max(0, Math.min(beside, area.clientWidth - readout.offsetWidth))}px`;
  }

  function follow(event) {
    pointerX = event.clientX - area.getBoundingClientRect().left;
    point();
  }

  function release() {
    const ends = [dragFromX, pointerX];
    dragFromX = null;
    point();
    if (ends.includes(null)) return;
    const [from, to] = ends.map((x) => new Date(frame.time(x)).toISOString()).sort();
    if (Math.abs(ends[0] - ends[1]) < LEAST_DRAG_PX) onPick(from);
    else if (to > from) onZoom(from, to);
  }

  area.addEventListener("pointerdown", (event) => {
    follow(event);
    // On a touch screen a drag has to scroll the page.
    if (event.pointerType === "touch" || event.button !== 0 || !frame) return;
    dragFromX = pointerX;
    area.setPointerCapture(event.pointerId);
  });
  area.addEventListener("pointermove", follow);
  area.addEventListener("pointerup", release);
  area.addEventListener("pointerleave", (event) => {
    if (event.pointerType === "touch") return;
    pointerX = dragFromX = null;
    point();
  });
  const resizing = new ResizeObserver(() => requestAnimationFrame(redraw));
  resizing.observe(node);
  signal.addEventListener("abort", () => resizing.disconnect());
  point();

  return (description) => {
    if (dragFromX !== null) return;
    given = description;
    redraw();
  };
}

function readings({ lines, marks }, frame, x) {
  const time = frame.time(x);
  const near = ({ start, end }) => frame.x(start) - REACH_PX <= x && x <= frame.x(end) + REACH_PX;
  const rows = [...lines, ...marks].map((series) => {
    const parts = series.steps ?? series.spans;
    const found = parts.find(({ start, end }) => start <= time && time < end) ?? parts.find(near);
    return found && element("div", {}, swatch(series), element("b", {}, series.name), found.text);
  });
  const stamp = new Date(time).toISOString().slice(0, 19).replace("T", " ");
  return [element("div.detail", {}, `${stamp} UTC`), rows];
}
