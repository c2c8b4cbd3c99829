// One point: how it is now, and over a chosen period.

import { alarmTable } from "../alarm-table.js";
import { json, pointPath } from "../api.js";
import { element, update } from "../dom.js";
import { paced } from "../paced.js";
import { loadPair } from "../pair.js";
import { fromParts } from "../parts.js";
import { pointAddress } from "../route.js";
import { alarmsOf } from "../tile.js";
import { cards } from "./cards.js";
import { pointCharts } from "./charts.js";
import { headline } from "./headline.js";
import { periodControls, periodOf } from "./period.js";
import { pictureTime, picturesPanel } from "./pictures.js";
import { periodFigures } from "./summary.js";

const CHART_ENTRIES = 1200;

export function pointView(root, route, signal) {
  const { channel, point } = route;
  const [head, alarms, figures] = [element("div"), element("div"), element("div")];
  const [panels, charts] = [element("div.stack"), element("div.stack", { hidden: true })];
  const [controls, plot] = [element("div.controls"), element("div.chart")];
  const [problem, details] = [element("p.problem"), element("div.cards")];
  const history = element("section.panel", {}, controls, problem, plot, figures);
  const pictures = element("div.stack");
  const body = element("div.stack", {}, alarms, pictures, panels, history, charts, details);
  root.replaceChildren(element("div.stack", {}, head, body));

  const go = (query) => (location.hash = pointAddress(channel, point, query));
  const drawCharts = pointCharts(plot, charts, signal, {
    onZoom: (from, to) => go({ from, to, overlay: route.query.overlay }),
    onPick: (at) => shown.tile.picture && go({ ...route.query, at }),
  });
  const shown = { wall: null, tile: null, period: null, status: null, report: null, pair: null };
  const fetchPart = (name, part, query) => json(pointPath(channel, name) + part, { query, signal });
  const siblings = () => shown.wall.points.filter((tile) => tile.channel === channel);

  const refreshPictures = paced(problem, async () => {
    const at = pictureTime(route.query, shown.report);
    if (at === undefined) return 0;
    shown.pair = await loadPair(`${pointPath(channel, point)}/pictures`, { query: { at }, signal });
    render();
    return at === null ? 0 : 5;
  });
  const refreshers = [
    refreshPictures,
    paced(problem, async () => {
      shown.status = await fetchPart(point, "");
      render();
      return 0;
    }),
    paced(problem, async () => {
      const others = route.query.overlay ? siblings().map((tile) => tile.point) : [];
      const query = { ...shown.period.range, max_entries: CHART_ENTRIES };
      const names = new Set([point, ...others.sort()]);
      const timelines = await Promise.all(
        [...names].map((name) => fetchPart(name, "/timeline", query)),
      );
      drawCharts(timelines, shown.period, shown.now);
      return Math.min(timelines[0].step_s, 60) - 1;
    }),
    paced(problem, async () => {
      shown.report = await fetchPart(point, "/report", { ...shown.period.range, max_entries: 1 });
      render();
      if (!shown.pair) refreshPictures();
      return Math.min(2 + shown.report.period.seconds / 300, 60);
    }),
  ];

  function render() {
    const { wall, tile, period, status, report } = shown;
    if (!tile) return;
    const open = alarmsOf(tile, wall);
    update(head, headline(shown, siblings(), route.query));
    alarms.hidden = !open.length;
    update(alarms, element("section.panel", {}, alarmTable(open, wall.time)));
    update(pictures, picturesPanel(route, shown));
    update(panels, status && fromParts("panels", shown));
    update(controls, periodControls(route, period, siblings().length > 1));
    update(figures, report && periodFigures(report));
    update(details, status && cards(shown));
  }

  return (wall) => {
    Object.assign(shown, { wall, now: wall.time });
    shown.tile = wall.points.find((tile) => tile.channel === channel && tile.point === point);
    body.hidden = !shown.tile;
    if (!shown.tile) {
      update(head, absent(channel, point));
      return;
    }
    shown.period ??= periodOf(route.query, shown.tile);
    render();
    for (const refresh of refreshers) refresh();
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
