// One point: how it is now, and over a chosen period.

import { alarmTable } from "../alarm-table.js";
import { json, pointPath } from "../api.js";
import { element, update } from "../dom.js";
import { pointAddress } from "../route.js";
import { alarmsOf } from "../tile.js";
import { cards } from "./cards.js";
import { scoreChart } from "./chart.js";
import { headline } from "./headline.js";
import { periodControls, periodOf } from "./period.js";
import { periodFigures } from "./summary.js";

const CHART_ENTRIES = 1200;

export function pointView(root, route, signal) {
  const { channel, point } = route;
  const [head, alarms, controls, plot, problem, figures, details] = [
    "div",
    "div",
    "div.controls",
    "div.chart",
    "p.problem",
    "div",
    "div.cards",
  ].map((selector) => element(selector));
  const history = element("section.panel", {}, controls, problem, plot, figures);
  root.replaceChildren(element("div.stack", {}, head, alarms, history, details));

  const drawChart = scoreChart(plot, signal, (from, to) => {
    location.hash = pointAddress(channel, point, { from, to, overlay: route.query.overlay });
  });
  const shown = { wall: null, tile: null, period: null, status: null, report: null };
  const fetchPart = (name, part, query) => json(pointPath(channel, name) + part, { query, signal });
  const siblings = () => shown.wall.points.filter((tile) => tile.channel === channel);

  const refreshers = [
    paced(problem, async () => {
      shown.status = await fetchPart(point, "");
      render();
      return 0;
    }),
    paced(problem, async () => {
      const others = route.query.overlay ? siblings().map((tile) => tile.point) : [];
      const query = { ...shown.period.range, max_entries: CHART_ENTRIES };
      const names = new Set([point, ...others.sort()]);
      const loading = Promise.all([...names].map((name) => fetchPart(name, "/timeline", query)));
      await drawChart(loading, shown.period, shown.wall.time);
      return Math.min((await loading)[0].step_s, 60) - 1;
    }),
    paced(problem, async () => {
      shown.report = await fetchPart(point, "/report", { ...shown.period.range, max_entries: 1 });
      render();
      return Math.min(2 + shown.report.period.seconds / 300, 60);
    }),
  ];

  function render() {
    const { wall, tile, period, status, report } = shown;
    const open = alarmsOf(tile, wall);
    update(head, headline(tile, status, siblings(), route.query));
    alarms.hidden = !open.length;
    update(alarms, element("section.panel", {}, alarmTable(open, wall.time)));
    update(controls, periodControls(route, period, siblings().length > 1));
    update(figures, report && periodFigures(report));
    update(details, status && cards({ tile, status, report, now: wall.time }));
  }

  return (wall) => {
    shown.wall = wall;
    shown.tile = wall.points.find((tile) => tile.channel === channel && tile.point === point);
    history.hidden = details.hidden = !shown.tile;
    if (!shown.tile) {
      alarms.hidden = true;
      update(head, absent(channel, point));
      return;
    }
    shown.period ??= periodOf(route.query, shown.tile);
    render();
    for (const refresh of refreshers) refresh();
  };
}

/** Runs `load` when called, unless it is running or in the pause, in seconds, that it asked for. */
function paced(problem, load) {
  let due = 0;
  let failed = false;
  return async () => {
    if (performance.now() < due) return;
    due = Infinity;
    try {
      due = (await load()) * 1000 + performance.now();
      if (failed) update(problem);
      failed = false;
    } catch (error) {
      due = performance.now() + 3000;
      failed = true;
      update(problem, `Could not load this view: ${error.message}`);
    }
  };
}

function absent(channel, point) {
  return element(
    "section.panel",
    {},
    element("h1", {}, `There is no point ${point} on the channel ${channel}`),
    element("a.more", { href: "#/" }, "Back to the wall"),
  );
}
