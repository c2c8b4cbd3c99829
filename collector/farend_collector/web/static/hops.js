// The route that a point is on, and the faults that it has inherited from an earlier hop.

import { element } from "./dom.js";
import { MISSING, number, words } from "./format.js";
import { card } from "./point/card.js";
import { pointAddress } from "./route.js";

const NOTABLE_LOSS = 10;

export const hops = {
  badges({ hop }) {
    return hop?.problem && element("span.unrouted", { title: hop.problem }, "Check --after");
  },

  panels({ wall, tile }) {
    if (!tile.hop) return null;
    const routes = routesThrough(tile, wall).map((route) => drawn(route, tile, wall));
    return card("Route", tile.hop.problem && element("p.unrouted", {}, tile.hop.problem), routes);
  },
};

/** Such as "Freeze from headend", or nothing. */
export function inherited({ hop }) {
  const each = Object.entries(hop?.inherited ?? {});
  return each.map(([kind, origin]) => `${words(kind)} from ${origin}`).join(", ");
}

/** Each as its tiles, from the first to a last point. The collector has cut any loop. */
function routesThrough(tile, wall) {
  const points = wall.points.filter((one) => one.channel === tile.channel && one.hop);
  const to = (last) => {
    const before = points.find((one) => one.point === last.hop.after);
    return before ? [...to(before), last] : [last];
  };
  return points
    .filter((one) => !points.some((other) => other.hop.after === one.point))
    .sort((one, other) => one.point.localeCompare(other.point))
    .map(to)
    .filter((route) => route.length > 1 && route.includes(tile));
}

function drawn(route, current, wall) {
  const alarmsAt = (point) =>
    wall.alarms.filter((alarm) => alarm.channel === current.channel && alarm.point === point);
  const atInput = alarmsAt(null);
  const input = element(
    "div.stop",
    { "data-severity": atInput[0]?.severity },
    element("span.name", {}, "Input"),
    raised(atInput),
  );
  const steps = route.map((tile) => {
    const alarms = alarmsAt(tile.point);
    return element("li", { "data-key": tile.point }, hop(tile), stop(tile, alarms, tile === current));
  });
  return element("ol.route", { "data-key": route.at(-1).point }, element("li", {}, input), steps);
}

function hop({ hop: { score_loss, added_delay_s } }) {
  const signed = (value, decimals, unit) => {
    const text = number(value, decimals, unit);
    return text === MISSING || text.startsWith("−") || !/[1-9]/.test(text) ? text : `+${text}`;
  };
  return element(
    "div.hop",
    { "data-notable": score_loss >= NOTABLE_LOSS },
    element("span.loss", {}, "Score ", element("b", {}, signed(score_loss && -score_loss, 0, ""))),
    element("span.delay", {}, "Delay ", element("b", {}, signed(added_delay_s, 2, " s"))),
  );
}

function stop(tile, alarms, isCurrent) {
  const unscored = tile.score === null && !alarms.length && words(tile.fault ?? tile.state);
  const note = inherited(tile) ? `Inherited: ${inherited(tile)}` : unscored;
  return element(
    "a.stop",
    {
      href: pointAddress(tile.channel, tile.point),
      "aria-current": isCurrent && "page",
      "data-grade": !tile.stale && tile.grade,
      "data-severity": alarms[0]?.severity,
    },
    element("span.name", { title: tile.point }, tile.point),
    element("b", {}, number(tile.stale && tile.state !== "ended" ? null : tile.score)),
    raised(alarms),
    note && element("span.note", {}, note),
  );
}

function raised(alarms) {
  return alarms.map(({ kind, severity, message }) =>
    element("span.severity", { "data-severity": severity, title: message }, words(kind)),
  );
}
