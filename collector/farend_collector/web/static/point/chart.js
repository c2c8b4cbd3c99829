// The score over time. Unmeasured time is a gap, and each kind of event has its own mark.

import { EVENT_KINDS } from "../event-kinds.js";
import { duration, sentence, words } from "../format.js";
import { loadPlotly } from "./plotly.js";

const SHORTEST_SPAN_MS = 60_000;
const MOST_MARKS = 1000;
const MARK_HEIGHT = 106;
const SEVERITY_TONES = { critical: "--red", major: "--orange", minor: "--yellow" };
// Plotly numbers its symbols, and those below this are filled shapes.
const FILLED_SYMBOLS = 25;
const OVERLAY_COLOURS = ["#d6a3ff", "#4fd1a1", "#f0cb5a", "#ff9fc2", "#e8edf4"];
const OVERLAY_DASHES = ["dot", "dash", "dashdot"];

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name);
// Plotly shows a time without a zone as it is written, which keeps the axis in UTC.
const axisTime = (time) => new Date(time).toISOString().slice(0, -1);
const startOf = (item) => Date.parse(item.utc);
const endOf = (entry) => startOf(entry) + entry.duration_s * 1000;

/** Returns `draw(timelines, period, now)`. The first promised timeline is the point's own. */
export function scoreChart(node, signal, onZoom) {
  let dragging = false;
  node.addEventListener("pointerdown", () => (dragging = true));
  for (const end of ["pointerup", "pointercancel"]) {
    addEventListener(end, () => (dragging = false), { signal });
  }
  signal.addEventListener("abort", () => window.Plotly?.purge(node));

  return async (loading, period, now) => {
    const [plotly, timelines] = await Promise.all([loadPlotly(), loading]);
    if (signal.aborted || dragging) return;
    const first = !node.data;
    const config = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
    await plotly.react(node, traces(timelines), layout(timelines, period, now), config);
    if (!first) return;
    node.on("plotly_relayout", (change) => {
      const range = [0, 1].map((end) => change[`xaxis.range[${end}]`]);
      if (range.every(Boolean)) onZoom(...range.map((time) => utcOf(time)));
    });
  };
}

function utcOf(axisText) {
  const [date, time = "00:00"] = axisText.split(" ");
  return new Date(`${date}T${time}Z`).toISOString();
}

function traces([own, ...others]) {
  const thinned = own.step_s > 1;
  const lowest = thinned ? `, lowest in each ${duration(own.step_s)}` : "";
  const main = line(own, "score", own.point + lowest, { color: colour("--accent"), width: 2 });
  const mean = line(own, "mean_score", "mean", { color: colour("--muted"), width: 1 });
  const overlays = others.map((other, place) =>
    line(other, "score", other.point, {
      color: OVERLAY_COLOURS[place % OVERLAY_COLOURS.length],
      dash: OVERLAY_DASHES[place % OVERLAY_DASHES.length],
      width: 1.6,
    }),
  );
  return [main, ...(thinned && !others.length ? [mean] : overlays), ...eventTraces(own.events)];
}

/** A step for each entry, ended and broken off wherever the next one does not follow it. */
function line({ timeline }, field, name, style) {
  const trace = { x: [], y: [], text: [] };
  const add = (time, score, cause) => {
    trace.x.push(axisTime(time));
    trace.y.push(score);
    trace.text.push(cause && field === "score" ? ` · ${words(cause)}` : "");
  };
  const scored = timeline.filter((entry) => entry[field] !== null);
  scored.forEach((entry, place) => {
    add(startOf(entry), entry[field], entry.cause);
    const next = scored[place + 1];
    // By source time, since a late frame moves a second's UTC without leaving anything unmeasured.
    if (next?.t_s === entry.t_s + entry.duration_s) return;
    add(endOf(entry), entry[field], entry.cause);
    add(endOf(entry), null);
  });
  const hovertemplate = "%{y:.1f}%{text}";
  return { ...trace, name, mode: "lines", line: { shape: "hv", ...style }, hovertemplate };
}

/** For each kind of event, a band over the time of each and a mark at its start. */
function eventTraces(events) {
  return [...new Set(events.map((event) => event.kind))].sort().flatMap((kind) => {
    const { code = FILLED_SYMBOLS - 1, severity } = EVENT_KINDS[kind] ?? {};
    const [symbol, tone] = [code % FILLED_SYMBOLS, SEVERITY_TONES[severity] ?? "--muted"];
    const found = events.filter((event) => event.kind === kind).slice(-MOST_MARKS);
    const lengths = found.map((event) => event.end_s - event.start_s);
    const starts = found.map((event) => axisTime(event.utc));
    const ends = found.map((event, place) => axisTime(startOf(event) + lengths[place] * 1000));
    // One filled outline for them all, which Plotly draws far sooner than a shape for each.
    const bands = {
      x: starts.flatMap((start, place) => [start, start, ends[place], ends[place]]),
      y: starts.flatMap(() => [0, MARK_HEIGHT, MARK_HEIGHT, 0]),
      mode: "none",
      fill: "toself",
      fillcolor: colour(tone),
      opacity: 0.14,
      hoverinfo: "skip",
      showlegend: false,
    };
    const marks = {
      name: words(kind),
      x: starts,
      y: starts.map(() => MARK_HEIGHT),
      text: lengths.map((length) => `${sentence(kind)} (${length.toFixed(1)} s)`),
      mode: "markers",
      marker: { symbol, size: 9, color: colour(tone) },
      hovertemplate: "%{text}",
    };
    return [bands, marks].map((trace) => ({ ...trace, legendgroup: kind }));
  });
}

/** The period asked for, less any time before the point began. */
function timeRange(timelines, { range, seconds }, now) {
  const entries = timelines.flatMap(({ timeline }) => timeline);
  const asked = [range.from, range.to].map(Date.parse);
  if (!seconds && asked.every(Number.isFinite)) return asked;
  const live = seconds || !entries.length;
  const end = Math.max(live ? Date.parse(now) : 0, ...entries.map(endOf));
  const start = Math.min(end - (live ? SHORTEST_SPAN_MS : 0), ...entries.map(startOf));
  return [start, end];
}

function layout(timelines, period, now) {
  const axis = { gridcolor: colour("--rule"), zeroline: false, ticklabelstandoff: 5 };
  const { fontFamily, fontSize } = getComputedStyle(document.documentElement);
  const rem = parseFloat(fontSize);
  const range = timeRange(timelines, period, now);
  const empty = timelines.every(({ timeline }) => timeline.every(({ score }) => score === null));
  const note = { text: "Nothing was measured in this period", showarrow: false };
  return {
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: fontFamily, size: 0.82 * rem, color: colour("--muted") },
    margin: { l: 2.4 * rem, r: 0.5 * rem, t: 2.4 * rem, b: 1.7 * rem },
    xaxis: { ...axis, ...timeTicks(range), type: "date", range: range.map(axisTime) },
    yaxis: { ...axis, range: [-3, 112], tickvals: [0, 20, 40, 60, 80, 100], fixedrange: true },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("--raised"), font: { color: colour("--text") } },
    // On a touch screen a drag has to scroll the page.
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    annotations: empty ? [{ ...note, xref: "paper", yref: "paper", x: 0.5, y: 0.5 }] : [],
    uirevision: "keep the lines that were hidden",
  };
}

function timeTicks([start, end]) {
  const hours = (end - start) / 3_600_000;
  const tickformat = hours > 20 ? "%-d %b %H:%M" : hours > 0.5 ? "%H:%M" : "%H:%M:%S";
  const nticks = innerWidth < 720 ? 4 : 12;
  return { tickformat, nticks, tickangle: 0, hoverformat: "%Y-%m-%d %H:%M:%S UTC" };
}
