// The open alarms, and the history a page at a time.

import { alarmTable } from "./alarm-table.js";
import { json } from "./api.js";
import { element, update } from "./dom.js";
import { reportFailure } from "./notice.js";
import { withQuery } from "./route.js";

const PAGE = 50;

export function alarmsView(root, route, signal) {
  const open = element("section.panel", { id: "open-alarms" });
  const history = element("section.panel", { id: "alarm-history" });
  root.replaceChildren(element("div.stack", {}, element("h1", {}, "Alarms"), open, history));
  let openIds = null;

  async function showHistory(now) {
    const query = { state: "cleared", limit: PAGE, before: route.query.before };
    const { alarms, next } = await json("v1/alarms", { query, signal });
    update(
      history,
      element("h2", {}, "History"),
      alarms.length ? alarmTable(alarms, now) : element("p.none", {}, "No alarm has cleared yet."),
      next && element("a.more", { href: withQuery("#/alarms", { before: next }) }, "Older"),
    );
  }

  return (wall) => {
    update(
      open,
      element("h2", {}, "Open"),
      wall.alarms.length
        ? alarmTable(wall.alarms, wall.time)
        : element("p.none", {}, "No alarm is open."),
    );
    const ids = wall.alarms.map((alarm) => alarm.id).join();
    if (ids === openIds) return;
    openIds = ids;
    showHistory(wall.time).catch((error) => {
      if (!signal.aborted) reportFailure("Could not load the history", error);
    });
  };
}
