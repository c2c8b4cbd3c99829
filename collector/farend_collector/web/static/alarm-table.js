// Alarms as rows, each with its Acknowledge button.

import { request } from "./api.js";
import { element, table } from "./dom.js";
import { MISSING, duration, hasTitle, moment, secondsBetween, words } from "./format.js";
import { reportFailure } from "./notice.js";
import { hasPictures } from "./pair.js";
import { incidentAddress, pointAddress } from "./route.js";
import { thumbnail } from "./thumbnail.js";

export function alarmTable(alarms, now, { evidence = alarms.some(pictured) } = {}) {
  const pictures = evidence ? "At its worst" : "";
  const headings = ["Severity", "Alarm", "Where", "Since (UTC)", "For", pictures, "Acknowledged"];
  const rows = alarms.map((alarm) => row(alarm, now, evidence));
  return element("div.alarm-table", {}, table(headings, rows));
}

function pictured(alarm) {
  return hasPictures(alarm.evidence);
}

function row(alarm, now, withEvidence) {
  const what = [element("b", {}, words(alarm.kind)), element("span.detail", {}, alarm.message)];
  return element(
    "tr",
    { "data-key": alarm.id, "data-severity": alarm.severity },
    element("td", {}, element("span.severity", {}, words(alarm.severity))),
    element("td", {}, what),
    element("td", {}, place(alarm), hasTitle(alarm) && element("span.detail", {}, alarm.title)),
    element("td", {}, moment(alarm.started_at, now)),
    element("td", {}, duration(secondsBetween(alarm.started_at, alarm.cleared_at ?? now))),
    element("td", {}, withEvidence && pictured(alarm) && evidenceLink(alarm)),
    element("td", {}, acknowledgement(alarm, now)),
  );
}

function evidenceLink({ id, evidence }) {
  const ends = Object.entries({ Source: evidence.source, Output: evidence.output });
  return element(
    "a.evidence",
    { href: `#/alarms/${id}`, "aria-label": "Evidence", title: "The source, and the output" },
    ends.map(([label, reference]) => thumbnail(reference, { label, absent: MISSING })),
  );
}

function place({ channel, point, started_at, cleared_at }) {
  if (point === null) return `${channel} (input)`;
  const href = cleared_at
    ? incidentAddress(channel, point, started_at, cleared_at)
    : pointAddress(channel, point);
  return element("a", { href }, `${channel} / ${point}`);
}

function acknowledgement(alarm, now) {
  if (alarm.acknowledged_at) {
    const who = alarm.acknowledged_by ? ` by ${alarm.acknowledged_by}` : "";
    return `✓ ${moment(alarm.acknowledged_at, now)}${who}`;
  }
  if (alarm.cleared_at) return "No";
  const onclick = () =>
    request(`v1/alarms/${alarm.id}/acknowledge`, { method: "POST" }).catch((error) =>
      reportFailure("Could not acknowledge the alarm", error),
    );
  return element("button", { onclick }, "Acknowledge");
}
