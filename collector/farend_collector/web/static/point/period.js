// Choosing the period that a point's history covers.

import { download, pointPath } from "../api.js";
import { element } from "../dom.js";
import { reportFailure } from "../notice.js";
import { pointAddress } from "../route.js";

const PERIODS = [
  { name: "5min", label: "5 min", seconds: 300 },
  { name: "1h", label: "1 h", seconds: 3600 },
  { name: "24h", label: "24 h", seconds: 86_400 },
  { name: "7d", label: "7 d", seconds: 604_800 },
  { name: "all", label: "All" },
];

/** `{name, seconds, range}`, where `range` holds the API's `from` and `to`. */
export function periodOf({ period, from, to }, tile) {
  if (from || to) return { range: { from, to } };
  const usual = tile.state === "ended" ? PERIODS.at(-1) : PERIODS[0];
  const chosen = PERIODS.find(({ name }) => name === period) ?? usual;
  return { ...chosen, range: chosen.seconds ? { from: `-${chosen.name}` } : {} };
}

export function periodControls({ channel, point, query }, period, canOverlay) {
  const link = (id, label, changed, current) =>
    element(
      "a.button",
      { id, href: pointAddress(channel, point, changed), "aria-current": current && "true" },
      label,
    );
  const periods = PERIODS.map(({ name, label }) =>
    link(`period-${name}`, label, { period: name, overlay: query.overlay }, name === period.name),
  );
  const toggled = { ...query, overlay: query.overlay ? null : "1" };
  const save = () =>
    download(
      `${pointPath(channel, point)}/timeline`,
      { ...period.range, format: "csv" },
      `${channel} ${point}.csv`,
    ).catch((error) => reportFailure("Could not save the timeline", error));
  return [
    element("h2", {}, "Score"),
    element("nav.segments", { "aria-label": "Period" }, periods),
    canOverlay && link("overlay", "Overlay points", toggled, Boolean(query.overlay)),
    element("button", { onclick: save }, "Save CSV"),
  ];
}
