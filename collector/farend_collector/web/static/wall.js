// Every point, worst first.

import { alarmTable } from "./alarm-table.js";
import { element, update } from "./dom.js";
import { plural, words } from "./format.js";
import { withQuery } from "./route.js";
import { alarmsOf, tile } from "./tile.js";
import { welcome } from "./welcome.js";

const LISTED_ALARMS = 5;
const HOLD_MS = 3000;

export function wallView(root, route, signal) {
  let wall = null;
  let heldUntil = 0;
  const filter = element("input", {
    id: "filter",
    type: "search",
    placeholder: "Filter by name, state or alarm",
    "aria-label": "Filter",
    value: route.query.filter,
    oninput() {
      history.replaceState(null, "", withQuery("#/", { filter: filter.value }));
      show(wall);
    },
  });
  const tally = element("div.tally");
  const toolbar = element("div.toolbar", {}, tally, filter);
  const tiles = element("div.tiles");
  const rest = element("div");
  root.replaceChildren(toolbar, tiles, rest);
  addEventListener("keydown", (event) => focusOnSlash(event, filter), { signal });
  for (const use of ["focusin", "pointermove"]) {
    tiles.addEventListener(use, () => (heldUntil = performance.now() + HOLD_MS));
  }

  function show(latest) {
    wall = latest;
    const matching = wall.points.filter((point) => matches(point, wall, filter.value));
    const fresh = matching.map((point) => tile(point, wall));
    toolbar.hidden = !wall.points.length;
    tiles.classList.toggle("roomy", wall.points.length <= 3);
    tiles.classList.toggle("dense", matching.length > 20);
    update(tally, counts(wall));
    update(tiles, performance.now() < heldUntil ? inPresentOrder(fresh, tiles) : fresh);
    update(
      rest,
      !wall.points.length && welcome(),
      wall.points.length > 0 && !matching.length && element("p.none", {}, "No point matches."),
      wall.alarms.length > 0 && openAlarms(wall),
    );
  }
  return show;
}

function focusOnSlash(event, filter) {
  if (event.key !== "/" || event.target === filter) return;
  event.preventDefault();
  filter.focus();
}

function matches(point, wall, text) {
  const alarms = alarmsOf(point, wall).flatMap((alarm) => ["alarm", alarm.kind, alarm.severity]);
  const state = point.fault ?? point.state;
  const traits = [state, point.grade, point.cause, ...alarms].filter(Boolean).map(words);
  const searched = [point.channel, point.point, ...traits].join(" ").toLowerCase();
  const terms = text.toLowerCase().split(/\s+/);
  return terms.every((term) => searched.includes(term));
}

/** Tiles hold their places for a moment while someone is choosing one. */
function inPresentOrder(fresh, parent) {
  const places = new Map([...parent.children].map((node, place) => [node.dataset.key, place]));
  const placeOf = (node) => places.get(node.dataset.key) ?? places.size;
  return fresh.toSorted((one, other) => placeOf(one) - placeOf(other));
}

function counts(wall) {
  const points = wall.points.filter((point) => point.point !== null);
  const alarmed = points.filter((point) => alarmsOf(point, wall).length).length;
  const unscored = points.filter((point) => point.score === null || point.stale).length;
  const channels = new Set(wall.points.map((point) => point.channel)).size;
  return [
    element("h1", {}, `${plural(points.length, "point")} on ${plural(channels, "channel")}`),
    alarmed > 0 && element("span.count.alarmed", {}, `${alarmed} in alarm`),
    unscored > 0 && element("span.count", {}, `${unscored} not being scored`),
    !wall.alarms.length && element("span.count.quiet", {}, "No alarms"),
  ];
}

function openAlarms(wall) {
  const more = wall.alarms.length - LISTED_ALARMS;
  return element(
    "section.panel.open-alarms",
    { "data-key": "alarms" },
    element("h2", {}, "Open alarms"),
    alarmTable(wall.alarms.slice(0, LISTED_ALARMS), wall.time),
    more > 0 && element("a.more", { href: "#/alarms" }, `${more} more`),
  );
}
