// One alarm, with the pictures of its worst second. Notices link here.

import { alarmTable } from "./alarm-table.js";
import { json } from "./api.js";
import { element, update } from "./dom.js";
import { words } from "./format.js";
import { paced } from "./paced.js";
import { hasPictures, loadPair, pairCaption, pairFigures } from "./pair.js";

const NO_PICTURES =
  "No pictures. They come some seconds after an alarm is raised, if its probes send pictures and " +
  "have bytes to spare, and the collector keeps them for a limited time.";

export function alarmView(root, route, signal) {
  const [problem, body] = [element("p.problem"), element("div.stack")];
  root.replaceChildren(problem, body);
  let now = null;

  const refresh = paced(problem, async () => {
    const alarm = await json(`v1/alarms/${encodeURIComponent(route.id)}`, { signal });
    const pair = alarm.evidence && (await loadPair(alarm.evidence.url, { signal }));
    const place = ` on ${alarm.title ?? alarm.channel} / ${alarm.point ?? "input"}`;
    const caption = hasPictures(pair) && element("span.caption", {}, pairCaption(pair, now));
    update(
      body,
      element("h1", {}, words(alarm.kind), element("span.detail", {}, place)),
      element("section.panel", {}, alarmTable([alarm], now, { evidence: false })),
      element(
        "section.panel",
        { "aria-label": "Evidence" },
        element("h2", {}, "At its worst", caption),
        caption ? pairFigures(pair, alarm.point) : element("p.none", {}, NO_PICTURES),
      ),
    );
    return alarm.cleared_at ? 5 : 0;
  });
  return (wall) => {
    now = wall.time;
    refresh();
  };
}
