// Every point, worst first.

import { alarmTable } from "./alarm-table.js";
import { pointPath } from "./api.js";
import { element, update } from "./dom.js";
import { MOST_PAIRED, fitTiles } from "./fit.js";
import { plural, words } from "./format.js";
import { paced } from "./paced.js";
import { loadPair } from "./pair.js";
import { withQuery } from "./route.js";
import { alarmsOf, keyOf, tile } from "./tile.js";
import { welcome } from "./welcome.js";

const LISTED_ALARMS = 5;
const HOLD_MS = 3000;
const MARGIN_REM = 0.9;
const ALARM_LIST_REM = 9;

export function wallView(root, route, signal) {
  let wall = null;
  let heldUntil = 0;
  let paired = [];
  let pairs = new Map();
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
  const [problem, rest] = [element("p.problem"), element("div")];
  root.replaceChildren(toolbar, tiles, problem, rest);
  addEventListener("resize", () => show(wall), { signal });
  addEventListener("keydown", (event) => focusOnSlash(event, filter), { signal });
  for (const use of ["focusin", "pointermove"]) {
    tiles.addEventListener(use, () => (heldUntil = performance.now() + HOLD_MS));
  }

  const refreshPairs = paced(problem, async () => {
    const load = async (point) => {
      const path = `${pointPath(point.channel, point.point)}/pictures`;
      return [keyOf(point), await loadPair(path, { signal })];
    };
    pairs = new Map(await Promise.all(paired.map(load)));
    if (!signal.aborted) draw();
    return 0;
  });

  function show(latest) {
    wall = latest;
    draw();
    if (paired.length) refreshPairs();
  }

  function draw() {
    const matching = wall.points.filter((point) => matches(point, wall, filter.value));
    toolbar.hidden = !wall.points.length;
    update(tally, counts(wall));
    const kind = arrange(tiles, matching, wall);
    paired = kind === "paired" ? matching.filter((point) => point.point !== null) : [];
    const fresh = matching.map((point) => tile(point, wall, kind, pairs.get(keyOf(point))));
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

/** Size the grid for these points, and return the kind of tile. */
function arrange(tiles, points, wall) {
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const canPair = points.length <= MOST_PAIRED && points.some((point) => point.picture);
  const below = MARGIN_REM + (points.length <= MOST_PAIRED ? ALARM_LIST_REM : 0);
  const { kind, columns, width, height, gap, enlarges } = fitTiles({
    count: points.length,
    alarmed: points.filter((point) => alarmsOf(point, wall).length).length,
    canPair,
    // A scroll bar takes from the margins, or its coming and going would resize every tile.
    width: (tiles.clientWidth + innerWidth - document.documentElement.clientWidth) / rem,
    height: (innerHeight - tiles.offsetTop) / rem - below,
  });
  tiles.dataset.kind = kind;
  tiles.classList.toggle("enlarges", enlarges);
  tiles.style.setProperty("--columns", columns);
  for (const [name, length] of Object.entries({ width, height, between: gap })) {
    tiles.style.setProperty(`--${name}`, `${Math.floor(length * rem)}px`);
  }
  return kind;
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
  const searched = [point.channel, point.title, point.point, ...traits].join(" ").toLowerCase();
  const terms = text.normalize().toLowerCase().split(/\s+/);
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
