// One point on the wall.

import { element } from "./dom.js";
import { duration, number, secondsBetween, sentence, words } from "./format.js";
import { fromParts } from "./parts.js";
import { pointAddress } from "./route.js";
import { sparkline } from "./sparkline.js";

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

export function tile(point, wall) {
  const alarms = alarmsOf(point, wall);
  return element(
    point.point === null ? "div.tile" : "a.tile",
    {
      href: point.point !== null && pointAddress(point.channel, point.point),
      "data-key": `${point.channel}/${point.point ?? ""}`,
      "data-grade": !point.stale && point.grade,
      "data-severity": alarms[0]?.severity,
      "data-stale": point.stale,
    },
    element(
      "div.names",
      {},
      element("h2", { title: point.channel }, point.channel),
      element("span.point-name", { title: point.point }, point.point),
    ),
    element(
      "div.reading",
      {},
      element("span.score", {}, number(point.score)),
      element("span.grade", {}, gradeText(point)),
    ),
    sparkline(point.sparkline),
    element("div.status", {}, badges(point, wall), mainCause(point)),
    alarms.map((alarm) => alarmLine(alarm, wall.time)),
  );
}

export function badges(point, wall) {
  return [stateBadge(point), adaptedBadge(point), fromParts("badges", point, wall)];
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

function alarmLine(alarm, now) {
  const name = alarm.point === null ? `Input: ${words(alarm.kind)}` : words(alarm.kind);
  const age = duration(secondsBetween(alarm.started_at, now));
  return element(
    "div.alarm-line",
    { "data-severity": alarm.severity, title: `${words(alarm.severity)}: ${alarm.message}` },
    element("span.severity", {}, name),
    element("span", {}, alarm.acknowledged_at ? `✓ seen · ${age}` : `for ${age}`),
  );
}
