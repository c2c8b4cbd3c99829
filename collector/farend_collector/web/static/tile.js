// One point on the wall.

import { element } from "./dom.js";
import { duration, hasTitle, number, secondsBetween, sentence, words } from "./format.js";
import { inherited } from "./hops.js";
import { hasPictures } from "./pair.js";
import { fromParts } from "./parts.js";
import { pointAddress } from "./route.js";
import { sparkline } from "./sparkline.js";
import { thumbnail } from "./thumbnail.js";

/** The open alarms that bear on a point: its own and its input probe's. */
export function alarmsOf(point, wall) {
  return wall.alarms.filter(
    (alarm) => alarm.channel === point.channel && [null, point.point].includes(alarm.point),
  );
}

/** The words beside the score: its grade, or why there is none. */
export function gradeText(point) {
  if (point.stale && point.score !== null) return `${duration(point.age_s)} ago`;
  return point.grade ? words(point.grade) : "No score";
}

export function keyOf(point) {
  return `${point.channel}/${point.point ?? ""}`;
}

/** A tile of one of the kinds in `fit.js`. A paired one shows `pair`, once that has come. */
export function tile(point, wall, kind, pair) {
  const alarms = alarmsOf(point, wall);
  const place = [point.channel, point.point].filter(Boolean).join(" / ");
  const title = hasTitle(point) ? `${point.title}\n${place}` : place;
  const beneath = [point.point, hasTitle(point) && point.channel].filter(Boolean).join(" · ");
  return element(
    point.point === null ? "div.tile" : "a.tile",
    {
      href: point.point !== null && pointAddress(point.channel, point.point),
      "data-key": keyOf(point),
      "data-grade": !point.stale && point.grade,
      "data-severity": alarms[0]?.severity,
      "data-stale": point.stale,
      "data-state": point.state,
    },
    element("div.screens", {}, screens(point, wall.time, kind, pair)),
    element(
      "div.label",
      {},
      element(
        "div.names",
        { title },
        element("h2", {}, point.title ?? point.channel),
        element("span.point-name", {}, beneath),
      ),
      element(
        "div.reading",
        {},
        element("span.score", {}, number(point.score)),
        element("span.grade", {}, gradeText(point)),
      ),
    ),
    kind !== "compact" && footer(point, wall),
    banner(point, alarms, wall.time),
  );
}

export function badges(point, wall) {
  return [stateBadge(point), adaptedBadge(point), fromParts("badges", point, wall)];
}

function footer(point, wall) {
  const status = element("div.status", {}, badges(point, wall), mainCause(point));
  return element("div.footer", {}, sparkline(point.sparkline), status);
}

function screens(point, now, kind, pair) {
  const screen = (label, reference) =>
    element("div.screen", { "data-key": label }, thumbnail(reference, { label, now }));
  if (point.point === null) return screen("Source", point.picture);
  if (kind !== "paired") return screen("Output", point.picture);
  const { source, output } = hasPictures(pair) ? pair : { output: point.picture };
  return [screen("Source", source), screen("Output", output)];
}

function stateBadge(point) {
  const attributes = { "data-state": point.state, title: point.fault && sentence(point.fault) };
  return element("span.state", attributes, words(point.fault ?? point.state));
}

function adaptedBadge(point) {
  const title = "The link carries less than the budget, so the probes have stepped down";
  return point.adapted && element("span.adapted", { title }, `↓ ${point.profile} profile`);
}

function mainCause(point) {
  if (!point.cause) return null;
  return element("span.cause", {}, `${words(point.cause)} ${number(-point.cause_points)}`);
}

/** The most severe alarm or, without one, an inherited fault or why there is no score. */
function banner(point, alarms, now) {
  if (!alarms.length) {
    const title = inherited(point);
    if (title) return element("div.banner.inherited", { title }, element("span", {}, title));
    if (["locked", "still"].includes(point.state)) return null;
    return element("div.banner", {}, words(point.fault ?? point.state));
  }
  const [alarm] = alarms;
  const name = (each) => (each.point === null ? "Input: " : "") + words(each.kind);
  const title = alarms.map((each) => `${words(each.severity)}: ${each.message}`).join("\n");
  const age = duration(secondsBetween(alarm.started_at, now));
  return element(
    "div.banner",
    { title, "data-seen": alarms.every((each) => each.acknowledged_at) },
    element("span.severity", {}, alarms.map(name).join(", ")),
    element("span.since", {}, alarm.acknowledged_at ? `✓ seen · ${age}` : `for ${age}`),
  );
}
