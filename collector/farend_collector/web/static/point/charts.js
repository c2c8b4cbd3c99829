// A point's timeline as charts. Unmeasured time is a gap, and each kind of event has its own mark.

import { timeChart } from "../chart/chart.js";
import { element } from "../dom.js";
import { EVENT_KINDS } from "../event-kinds.js";
import { duration, number, sentence, words } from "../format.js";
import { PARTS } from "../parts.js";

const SHORTEST_SPAN_MS = 60_000;
const MOST_MARKS = 1000;
const SCORE_SCALE = { low: 0, high: 100, ticks: [0, 20, 40, 60, 80, 100] };
const SEVERITY_TONES = { critical: "--red", major: "--orange", minor: "--yellow" };
const COLOURS = ["var(--accent)", "#d6a3ff", "#4fd1a1", "#f0cb5a", "#ff9fc2", "#e8edf4"];
const DASHES = [null, "2 3", "7 4", "7 3 2 3"];

const startOf = (item) => Date.parse(item.utc);
const endOf = (entry) => startOf(entry) + entry.duration_s * 1000;
const style = (place) => ({
  colour: COLOURS[place % COLOURS.length],
  dash: DASHES[place % DASHES.length],
});

/**
 * The score's chart in `scoreNode`, and each part's in `partsNode`.
 * Returns `draw(timelines, period, now)`, where the first timeline is the point's own.
 */
export function pointCharts(scoreNode, partsNode, signal, actions) {
  const drawScore = timeChart(scoreNode, signal, actions);
  const others = PARTS.flatMap((part) => part.charts ?? []).map((chart) => {
    const node = element("div.chart.small");
    const attributes = { "aria-label": chart.title, hidden: true };
    const panel = element("section.panel", attributes, element("h2", {}, chart.title), node);
    partsNode.append(panel);
    return { chart, panel, draw: timeChart(node, signal, actions) };
  });

  return (timelines, period, now) => {
    const [own] = timelines;
    const range = timeRange(timelines, period, now);
    const empty = "Nothing was measured in this period";
    const lines = scoreLines(timelines);
    drawScore({ range, lines, marks: marks(own.events), scale: SCORE_SCALE, empty });
    for (const { chart, panel, draw } of others) {
      const description = partChart(chart, own);
      panel.hidden = !description.lines.length;
      draw({ range, ...description });
    }
    partsNode.hidden = others.every(({ panel }) => panel.hidden);
  };
}

function scoreLines([own, ...others]) {
  const thinned = own.step_s > 1;
  const lowest = thinned ? `, lowest in each ${duration(own.step_s)}` : "";
  const text = (score, { cause }) => number(score, 1) + (cause ? ` · ${words(cause)}` : "");
  const scores = (timeline) => steps(timeline, (entry) => entry.score, text);
  const main = { name: own.point + lowest, ...style(0), filled: true, steps: scores(own) };
  if (thinned && !others.length) {
    const means = steps(own, (entry) => entry.mean_score, (mean) => number(mean, 1));
    return [main, { name: "mean", colour: "var(--muted)", steps: means }];
  }
  const overlay = (other, place) => ({ name: other.point, ...style(place + 1), steps: scores(other) });
  return [main, ...others.map(overlay)];
}

function partChart({ lines, decimals = 0, unit = "", limits, events = [] }, own) {
  const text = (value) => number(value, decimals, unit);
  return {
    lines: Object.entries(lines)
      .map(([name, valueOf], place) => ({ name, ...style(place), steps: steps(own, valueOf, text) }))
      .filter((line) => line.steps.length),
    marks: marks(own.events.filter((event) => events.includes(event.kind))),
    limits,
  };
}

function steps({ timeline }, valueOf, text) {
  const known = timeline.filter((entry) => Number.isFinite(valueOf(entry)));
  return known.map((entry, place) => ({
    start: startOf(entry),
    end: endOf(entry),
    value: valueOf(entry),
    text: text(valueOf(entry), entry),
    // By source time, since a late frame moves a second's UTC without leaving anything unmeasured.
    follows: place > 0 && entry.t_s === known[place - 1].t_s + known[place - 1].duration_s,
  }));
}

function marks(events) {
  const timed = events.filter((event) => event.utc);
  return [...new Set(timed.map((event) => event.kind))].sort().map((kind, place) => {
    const { severity } = EVENT_KINDS[kind] ?? {};
    const spans = timed.filter((event) => event.kind === kind).slice(-MOST_MARKS);
    return {
      name: words(kind),
      colour: `var(${SEVERITY_TONES[severity] ?? "--muted"})`,
      shape: place,
      spans: spans.map(({ utc, start_s, end_s }) => ({
        start: Date.parse(utc),
        end: Date.parse(utc) + (end_s - start_s) * 1000,
        text: `${sentence(kind)} (${number(end_s - start_s, 1, " s")})`,
      })),
    };
  });
}

/** The period asked for, less any time before the point began. */
function timeRange(timelines, { range, seconds }, now) {
  const entries = timelines.flatMap(({ timeline }) => timeline);
  const asked = [range.from, range.to].map(Date.parse);
  if (!seconds && asked[0] < asked[1]) return asked;
  const live = seconds || !entries.length;
  const end = Math.max(live ? Date.parse(now) : 0, ...entries.map(endOf));
  const start = Math.min(end - (live ? SHORTEST_SPAN_MS : 0), ...entries.map(startOf));
  return [start, end];
}
